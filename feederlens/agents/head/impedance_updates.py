"""When the meter agents are sent a new model's impedances.

A young head estimates at every tick. Each update takes 288 bytes a line, over a link that may be metered. So
one that only refines the last waits, and one that corrects it goes at once.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from feederlens.agents.head.estimates import STALE_S, LearntModels
from feederlens.agents.meter.reporter import next_report
from feederlens.network.error_draws import SIGMAS
from feederlens.voltage.sectors import Impedances

WIDER = 2.0  # an uncertainty that has grown this much is a correction


@dataclass(frozen=True, eq=False)
class ImpedanceUpdate:
    impedances: Impedances
    doubted: bool
    ticks: int
    at: float

    @classmethod
    def of(cls, learnt: LearntModels, now: float) -> ImpedanceUpdate:
        return cls(Impedances.of(learnt.for_agents), learnt.doubted, learnt.ticks, now)

    def supersedes(self, last: ImpedanceUpdate) -> bool:
        new, old = self.impedances, last.impedances
        sigma_ohm = np.abs(old.sigma_ohm)
        return bool(
            self.ticks >= next_report(last.ticks)
            or self.at >= last.at + STALE_S
            or self.doubted != last.doubted
            or (np.isnan(new.value_ohm) != np.isnan(old.value_ohm)).any()
            or (np.abs(new.value_ohm - old.value_ohm) > SIGMAS * sigma_ohm).any()
            or (np.abs(new.sigma_ohm) > WIDER * sigma_ohm).any()
        )
