"""Parting a model's merged lines into the user's own again."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from feederlens.errors import InputError, counted, named, quoted
from feederlens.network.feeder import Feeder
from feederlens.network.lines import Line, user_ids
from feederlens.network.phases import Matrix, as_matrix


def spread_lines(model: Feeder, original: Feeder, notes: list[str]) -> Feeder:
    """Each merged line's impedance shared among its members, by their lengths in `original`."""
    by_id = {line.id: line for line in original.lines}
    lines: list[Line] = []
    problems, unmeasured = [], []
    for line in model.lines:
        if not line.merged:
            lines.append(line)
        elif absent := [each for each in line.merged if each not in by_id]:
            problems.append(f"line {quoted(line.id)} stands for {named(absent)}, which it does not have.")
        elif not _is_a_chain(line, members := [by_id[each] for each in line.merged]):
            problems.append(
                f"its lines {named(line.merged)} do not run between the ends of {quoted(line.id)}."
            )
        else:
            lengths = [member.length_m for member in members]
            if None in lengths or not any(lengths):
                unmeasured.append(line.id)
                lengths = [1.0] * len(members)
            shares = np.array(lengths, float) / np.sum(np.array(lengths, float))
            lines += [_part(line, member, share) for member, share in zip(members, shares, strict=True)]
    if problems:
        opening = f"{quoted(original.name)} is not the feeder that this model was learnt from:"
        raise InputError("\n  ".join([opening, *problems]))

    if merged := [line for line in model.lines if line.merged]:
        notes.append(
            f"Spread {counted(len(merged), 'merged line')} by length. Only each one's sum was learnt, so "
            "a part can be further off than its share of the error bar, most of all where the cable changes."
        )
    if moved := [line.id for line in lines if not set(line.phases) <= set(by_id.get(line.id, line).phases)]:
        notes.append(f"The model has {named(moved)} on other phases than {quoted(original.name)} has.")
    if unmeasured:
        notes.append(f"For want of lengths, these were shared equally instead: {named(unmeasured)}.")
    covered = set(user_ids(model.lines))
    if left := [each for each in by_id if each not in covered]:
        notes.append(f"The model lacks {counted(len(left), 'line')} with no meter beyond: {named(left)}.")
    known = {bus.id for bus in model.buses}
    places = (replace(bus, phases=None) for bus in original.buses if bus.id not in known)
    return replace(model, lines=tuple(lines), buses=(*model.buses, *places))


def _is_a_chain(line: Line, members: list[Line]) -> bool:
    bus = line.from_bus
    for member in members:
        if bus not in (member.from_bus, member.to_bus):
            return False
        bus = member.to_bus if bus == member.from_bus else member.from_bus
    return bus == line.to_bus


def _part(line: Line, member: Line, share: float) -> Line:
    def scaled(matrix: Matrix | None) -> Matrix | None:
        return None if matrix is None else as_matrix(share * np.array(matrix))

    return replace(
        member,
        phases=line.phases,
        impedance_ohm=scaled(line.impedance_ohm),
        sigma_ohm=scaled(line.sigma_ohm),
        origin=line.origin,
        x_assumed=line.x_assumed,
        z0_assumed=line.z0_assumed,
        merged=(),
        group=line.group or line.id,
        error_draws=None,
    )
