"""The network in memory, with a record of all that was sent."""

import json
from collections import deque

import numpy as np

from feederlens.agents.meter.agent import MeterAgent
from feederlens.agents.protocol.roles import Roles
from feederlens.agents.runtime.agent import Settings
from feederlens.agents.storage.meter_state import MeterState
from feederlens.broker.topics import escape
from feederlens.network.reduction import tree_to_learn
from feederlens.simulator.harness import in_memory
from tests.feeders import with_meters


def only_from(readings, columns):
    """With no voltage but the head's and these connections'."""
    keep = np.isin(range(readings.meters.voltage_v.shape[1]), columns)
    return with_meters(readings, voltage_v=np.where(keep, readings.meters.voltage_v, np.nan))


class Network(in_memory.Network):
    def __init__(
        self,
        feeder,
        folder,
        *,
        relearn=True,
        scenarios=(),
        loss=0,
        repeats=0,
        delay_s=0,
        keep=None,
        states=None,
        **settings,
    ):
        roles = Roles(tree_to_learn(feeder, relearn=relearn))
        super().__init__(
            roles, folder, Settings(**settings), in_memory.Faults(loss, repeats, delay_s), scenarios
        )
        self.feeder = feeder
        self.sent = deque(maxlen=keep)
        self._states = folder if states is True else states  # where the meter agents keep theirs
        for meter in self.meters if states else ():
            self.restart(meter)

    def restart(self, meter):
        """As after `kill -9`: the new agent has only what the old one had committed."""
        state = MeterState(self._states / escape(meter), self.feeder.name, meter) if self._states else None
        self.meters[meter] = MeterAgent(self.roles, meter, self.settings, state)
        return self.meters[meter]

    def send(self, packets):
        self.sent.extend(packets)
        super().send(packets)

    def published(self, kind, sender=None):
        """With no sender, what standbys published too."""
        kinds = (p for p in self.sent if (p.kind if sender else p.kind.partition(":")[0]) == kind)
        return [json.loads(p.payload) for p in kinds if sender in (None, p.sender)]

    def intervals(self):
        """The lower and upper bounds that the agents published, (ticks, connections that are up)."""
        return [
            np.hstack(
                [
                    np.array(
                        [row for message in self.published("intervals", meter.id) for row in message[name]],
                        float,
                    )
                    for meter in self.feeder.meters
                    if meter.id not in self.down
                ]
            )
            for name in ("min_voltage_v", "max_voltage_v")
        ]
