"""One simulated feeder of a fleet: its readings, and what is measured of the agents that get them."""

from __future__ import annotations

import json
import time
from collections import Counter
from dataclasses import dataclass, field, replace
from datetime import timedelta

import numpy as np

from feederlens.agents.head.estimates import LearntModels
from feederlens.agents.protocol.publications import VOLTAGES
from feederlens.agents.protocol.roles import Roles
from feederlens.agents.protocol.rows import Rows
from feederlens.agents.sources import meter_rows
from feederlens.broker.topics import HEAD_AGENT, Packet
from feederlens.formats.feeder.reader import read_feeder
from feederlens.formats.fleet_folder import Member
from feederlens.measurements.readings import time_text
from feederlens.network.arrays import Floats
from feederlens.network.feeder import Feeder
from feederlens.network.reduction import path_impedances, reduce, tree_to_learn
from feederlens.simulator.physics.simulation import START, simulate
from feederlens.simulator.physics.streets import street
from feederlens.voltage.whatif import whatif

STEP_S = 60
TICKS_A_DAY = 86_400 // STEP_S
LIVE_FROM = START + timedelta(days=60, hours=18)  # an evening, when there is load to get wrong
UNSEEN_STEP_S = 600  # of the day on which the models are tested


@dataclass(frozen=True)
class Source:
    """Where a feeder comes from: a folder, or the generator."""

    name: str
    seed: int
    member: Member | None = None
    houses: int = 0

    def feeder(self) -> Feeder:
        return read_feeder(self.member.feeder) if self.member else street(self.houses, self.seed)


@dataclass(frozen=True)
class FeederRun:
    """Errors are NaN where the agents had no answer. Traffic is of payloads, in the live ticks."""

    feeder: str
    status: str = ""  # why it did not run, or a doubt of the head's
    agents: int = 0  # with the head's meter and the head
    whatif_error_v: float = np.nan  # the head's model on an unseen day, at the 99th percentile
    edge_whatif_error_v: float = np.nan  # the meter agents' model, likewise
    path_error_pct: float = np.nan  # the head's path resistances, at the median
    live_error_v: float = np.nan  # the voltages that the head published, at the 99th percentile
    latency_s: list[float] = field(default_factory=list)  # of each tick
    messages: list[float] = field(default_factory=list)  # that each meter's agent sent, a tick
    sent_bytes: list[float] = field(default_factory=list)
    head_bytes: float = np.nan


class Trial:
    """The agents get `roles`, which have no impedance, and `rows`. The truth stays here."""

    def __init__(self, source: Source, run: str, history: int, ticks: int, meters: str) -> None:
        self.name, self._seed = source.name, source.seed
        # So that on a broker in use, no simulated agent takes the topics of a real one, or of another run.
        self._feeder = feeder = replace(source.feeder(), name=f"simulated-{run}-{source.seed}")
        start = LIVE_FROM - timedelta(seconds=STEP_S * history)
        days = (history + ticks) / TICKS_A_DAY
        made = simulate(feeder, days=days, step_s=STEP_S, start=start, seed=source.seed, meters=meters)
        self.roles = Roles(tree_to_learn(feeder, relearn=True))
        self.rows: dict[str, Rows] = {m: meter_rows(feeder, made.readings, m) for m in self.roles.of}
        self.learnt: LearntModels | None = None
        self._time_ms, self._truth_v = made.truth.time_ms, made.truth.meters.voltage_v[history:].copy()
        self._awaited: tuple[bytes, float] | None = None  # a tick's time, and when its last reading was given
        self._live = False
        self._latency_s: list[float] = []
        self._voltages: list[bytes] = []
        self._messages: Counter[str] = Counter()
        self._bytes: Counter[str] = Counter()

    @property
    def answered(self) -> bool:
        return self._awaited is None

    def begin(self) -> None:
        self._live = True

    def last_reading(self, tick: int) -> None:
        """The last meter is about to get this tick."""
        self._awaited = str(time_text(int(self._time_ms[tick]))).encode(), time.perf_counter()

    def overhear(self, packet: Packet) -> None:
        if not self._live:
            return
        self._messages[packet.sender] += 1
        self._bytes[packet.sender] += len(packet.payload)
        awaited = self._awaited
        if (
            awaited
            and (packet.sender, packet.kind) == (HEAD_AGENT, VOLTAGES)
            and awaited[0] in packet.payload
        ):
            self._latency_s.append(time.perf_counter() - awaited[1])
            self._voltages.append(packet.payload)
            self._awaited = None

    def end(self) -> None:
        self._live = False

    def result(self) -> FeederRun:
        assert self.learnt
        feeder, joint, ticks = self._feeder, self.learnt.joint.model, len(self._truth_v)
        start = LIVE_FROM + timedelta(days=180)
        unseen = simulate(feeder, days=1, step_s=UNSEEN_STEP_S, start=start, seed=self._seed + 1).truth
        head_v, edge_v = (
            _error_v(whatif(model, unseen).values["voltage_v"], unseen.meters.voltage_v)
            for model in (joint, self.learnt.edge.model)
        )
        published = np.array([json.loads(each)["voltage_v"][-1] for each in self._voltages], float)
        true_ohm, learnt_ohm = (path_impedances(reduce(each)).real for each in (feeder, joint))
        off = np.abs(learnt_ohm - true_ohm)[true_ohm > 0] / true_ohm[true_ohm > 0]
        return FeederRun(
            self.name,
            " ".join(joint.doubts),
            len(self.rows) + 1,
            head_v,
            edge_v,
            100 * float(np.median(off)) if len(off) else np.nan,
            _error_v(published, self._truth_v),
            self._latency_s,
            [self._messages[meter] / ticks for meter in self.rows],
            [self._bytes[meter] / ticks for meter in self.rows],
            self._bytes[HEAD_AGENT] / ticks,
        )


def _error_v(found_v: Floats, truth_v: Floats) -> float:
    """NaN if any voltage that exists was not found."""
    return float(np.quantile(np.abs(found_v - truth_v)[np.isfinite(truth_v)], 0.99))
