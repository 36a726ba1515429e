"""The message in which a meter agent's sums reach the head."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from feederlens.agents.protocol.messages import BadMessageError, Body
from feederlens.agents.protocol.roles import Role
from feederlens.estimation.bci.edge import Edge
from feederlens.estimation.bci.sums import SpanSums
from feederlens.formats.fields import LARGEST


def sums_fields(usual: Sequence[SpanSums], standby: Sequence[SpanSums]) -> dict[str, bytes]:
    """Each has one for each connection. Standby spans go along only once they have been used."""
    both = (
        {"sums": usual, "standby_sums": standby} if any(each.ticks for each in standby) else {"sums": usual}
    )
    return {key: b"".join(each.gram.astype("<f8").tobytes() for each in sums) for key, sums in both.items()}


def unpack_sums(body: Body, edge: Edge, role: Role) -> dict[int, SpanSums]:
    """A meter's sums, by the indices that `Edge` takes."""
    found = _read(body, "sums", edge, role.connections)
    standby = [edge.standby_index(connection) for connection in role.connections]
    if body.has("standby_sums"):
        return found | _read(body, "standby_sums", edge, standby)
    # Empty ones take the place of any that the agent has since forgotten.
    return found | {index: SpanSums.empty(len(edge.regression(index).unknowns)) for index in standby}


def _read(body: Body, key: str, edge: Edge, indices: Sequence[int]) -> dict[int, SpanSums]:
    sides = [len(edge.regression(index).unknowns) + 2 for index in indices]
    values = body.floats(key, sum(side**2 for side in sides))
    if not (np.abs(values) <= LARGEST**2).all():
        raise BadMessageError("its sums are out of range")
    found = {}
    for index, side in zip(indices, sides, strict=True):
        gram, values = values[: side**2].reshape(side, side), values[side**2 :]
        scale = np.sqrt(np.maximum(gram.diagonal(), 1e-30))
        scaled = gram / np.outer(scale, scale)
        if np.abs(scaled - scaled.T).max() > 1e-9 or np.linalg.eigvalsh(scaled)[0] < -1e-9:
            raise BadMessageError("its sums are not those of any readings")
        found[index] = SpanSums(gram)
    return found
