"""The network in memory, with a record of all that was sent."""

import json
from collections import deque

import numpy as np

from feederlens.agents.agent import Settings
from feederlens.agents.roles import Roles
from feederlens.estimation.methods import tree_to_learn
from feederlens.simulator import network


class Network(network.Network):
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
        **settings,
    ):
        roles = Roles(tree_to_learn(feeder, relearn=relearn))
        super().__init__(
            roles, folder, Settings(**settings), network.Faults(loss, repeats, delay_s), scenarios
        )
        self.feeder = feeder
        self.sent = deque(maxlen=keep)

    def send(self, packets):
        self.sent.extend(packets)
        super().send(packets)

    def published(self, kind, sender=None):
        return [json.loads(p.payload) for p in self.sent if p.kind == kind and sender in (None, p.sender)]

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
