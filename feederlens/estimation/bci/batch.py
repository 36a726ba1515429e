"""Batch BCI: the meter agents' method on a whole table, repeated until it reaches its fixed point."""

from __future__ import annotations

import numpy as np

from feederlens.estimation import doubts
from feederlens.estimation.bci import variants
from feederlens.estimation.bci.bias import variant_estimate
from feederlens.estimation.bci.currents import Flow, MeterCurrent, cross_line, side_by_side
from feederlens.estimation.bci.edge import Edge
from feederlens.estimation.bci.recursive import SpanTicks
from feederlens.estimation.bci.spans import carriers
from feederlens.estimation.bci.sums import SpanSums
from feederlens.estimation.bci.variants import Variant
from feederlens.estimation.fit import Fit, fit
from feederlens.estimation.model import Estimate
from feederlens.estimation.thresholds import BCI_MOST_PASSES, PASS_CONVERGED_SIGMAS
from feederlens.measurements import bad_data, coverage
from feederlens.measurements.readings import Readings
from feederlens.network.arrays import Complexes, Floats
from feederlens.network.reduction import HEAD, Tree
from feederlens.powerflow.load_models import Terminals


def estimate_by_bci(
    tree: Tree,
    readings: Readings,
    *,
    variant: str = "bci",
    regularisation: float | None = None,
    total_least_squares: bool = False,
) -> Estimate:
    """`variant` is bci, lbci or lbci-old. `regularisation` is the paper's μ; by default only lbci has one."""
    form = Variant.checked(variant, regularisation, total_least_squares)
    edge = Edge(tree, silent=np.isfinite(bad_data.usable_voltages(tree, readings)).sum(axis=0) == 0)
    if not len(edge.unknowns):
        return edge.estimate({}, edge.fit({}))

    sums, fitted = _iterate(edge, readings, Variant())
    exact = edge.estimate(
        sums, fitted, tuple(coverage.data_notes(tree, readings)), doubts.imbalance(tree, readings)
    )
    if form == Variant():
        return exact
    return variant_estimate(tree, exact, fitted, form, _iterate(edge, readings, form)[1].values)


def _iterate(edge: Edge, readings: Readings, form: Variant) -> tuple[dict[int, SpanSums], Fit]:
    """The linearised forms take passes too: the noise, and so the spikes and weights, come from the fit."""
    tree, fitted = edge.tree, edge.fit({})
    drawn = _drawn_currents(tree, readings)
    sigma_a = variants.current_sigmas(tree, [flow for flow, _ in drawn])
    volts = bad_data.usable_voltages(tree, readings)
    priors = [fit(r.unknowns).prior.normal_equations() for r in edge.regressions]
    sums = {index: SpanSums.empty(len(r.unknowns)) for index, r in enumerate(edge.regressions)}
    for done in range(BCI_MOST_PASSES):
        impedance = edge.unknowns.impedances(fitted.values)
        flows, angles = _backward_pass(edge, drawn, 0 * impedance if form.linear else impedance)
        for span, regression, prior in zip(edge.spans, edge.regressions, priors, strict=True):
            own = span.connection
            head_v = readings.head.voltage_v[:, tree.phase[own]]
            flow = side_by_side([flows[line] for line in span.lines], len(readings))
            anchor_v = head_v if span.anchor == HEAD else volts[:, span.anchor]
            seen = SpanTicks(flow, anchor_v, volts[:, own], angles[tree.bus[own]])
            rows, extra_v2 = regression.rows(seen, impedance[list(span.lines)])
            rows = variants.linear_rows(regression, seen) if form.linear else rows
            variance = sums[own].variance(regression.class_variance)
            read = regression.added(SpanSums.empty(len(prior.right_side)), rows, extra_v2, prior, variance)
            change = np.zeros_like(read.gram)
            if form.total_least_squares:
                errors = variants.row_covariance(tree, span, regression, sigma_a)
                change -= variants.currents_noise(read, errors)
            if form.regularisation:
                weight = form.regularisation * variance / (variance + extra_v2)
                change += variants.regulariser(regression, seen, weight)
            sums[own] = variants.adjusted(read, change) if change.any() else read
        fitted, before = edge.fit(sums, fitted if done > 1 else None), fitted.values
        if (
            np.abs(fitted.values - before) <= PASS_CONVERGED_SIGMAS * np.sqrt(fitted.covariance.diagonal())
        ).all():
            break
    return sums, fitted


def _drawn_currents(tree: Tree, readings: Readings) -> list[tuple[Flow, Floats]]:
    """`MeterCurrent.flow` for each connection by itself. One of a load between phases needs its partner."""
    values, terminals = readings.meters.stack()[:, tree.columns], Terminals.of(tree.connections)
    partner, drawn = dict(zip(terminals.paired.tolist(), terminals.partner.tolist(), strict=True)), []
    for connection, phase in enumerate(tree.phase):
        both = [connection, partner[connection]] if connection in partner else [connection]
        own = Terminals.of([tree.connections[at] for at in both])
        flow, voltage_v = MeterCurrent(tree.phase[both].tolist(), tree.feeder.nominal_voltage_v, own).flow(
            values[:, both]
        )
        on_phase = np.arange(3) == phase
        drawn.append((Flow(flow.current_a * on_phase, flow.variance_a2 * on_phase), voltage_v))
    return drawn


def _backward_pass(
    edge: Edge, drawn: list[tuple[Flow, Floats]], impedance_ohm: Complexes
) -> tuple[dict[int, Flow], Floats]:
    """Each line's flow at its far end, and (buses, ticks, 3) the voltage angles, with the head's last."""
    tree = edge.tree
    flows: dict[int, Flow] = {}

    def join(bus: int, flow: Flow) -> None:
        flows[bus] = flows[bus] + flow if bus in flows else flow

    for bus, (flow, _) in zip(tree.bus, drawn, strict=True):
        join(bus, flow)
    voltage = [volts for _, volts in drawn]  # each carrier's, as far up as it has come
    angles = np.zeros((len(tree.lines) + 1, *voltage[0].shape))
    for line, carrier in reversed(list(enumerate(carriers(tree, edge.silent)))):
        flow, voltage[carrier], angles[line] = cross_line(impedance_ohm[line], flows[line], voltage[carrier])
        join(tree.parent[line], flow)
    for line, parent in enumerate(tree.parent):
        angles[line] = angles[parent] - angles[line]
    return flows, angles
