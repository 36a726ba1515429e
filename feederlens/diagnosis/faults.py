"""All that a table of readings shows to be wrong, and what to do about it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from feederlens.diagnosis import thresholds
from feederlens.diagnosis.corrections import Case, Restart
from feederlens.diagnosis.detectors.layout import misplaced
from feederlens.diagnosis.detectors.reactive import reactive_signs
from feederlens.diagnosis.detectors.unmetered import wrong_ratio
from feederlens.diagnosis.detectors.wiring import backwards
from feederlens.diagnosis.hypotheses import Hypothesis
from feederlens.diagnosis.residuals import Residuals, fit_residuals
from feederlens.diagnosis.search import accepted_hypotheses
from feederlens.errors import counted, named
from feederlens.estimation.joint.solution import JointFit
from feederlens.estimation.selection import manageable, while_live
from feederlens.measurements import bad_data, coverage
from feederlens.measurements.findings import Finding
from feederlens.measurements.readings import Readings, check_match
from feederlens.network.arrays import finite, median
from feederlens.network.feeder import Feeder
from feederlens.network.reduction import Tree, tree_to_learn
from feederlens.powerflow.threads import one_blas_thread


@dataclass(frozen=True, eq=False)
class Diagnosis:
    faults: tuple[Hypothesis, ...] = ()  # those accepted, in the order in which their corrections apply
    others: tuple[Finding, ...] = ()  # those with no correction
    fit: JointFit | None = None  # of all lines to the corrected readings, if there is one

    def corrected(self, case: Case) -> Case:
        for _, correction in self.faults:
            case = correction.apply(case)
        return case

    def acted_on(self) -> list[Finding]:
        """The faults, each saying what its correction does."""
        return [
            replace(finding, detail=f"{finding.detail} {correction.said}")
            for finding, correction in self.faults
        ]


def diagnose(feeder: Feeder, readings: Readings) -> list[Finding]:
    """Name the meters and lines that spoil a model. The file's impedances are not used."""
    check_match(feeder, readings)
    readings, notes = manageable(readings)
    diagnosis = find_faults(feeder, readings)
    partial = [Finding("note", "missing-data", feeder.head.meter, readings.time[0], text) for text in notes]
    return [*(finding for finding, _ in diagnosis.faults), *diagnosis.others, *partial]


@one_blas_thread
def find_faults(feeder: Feeder, readings: Readings) -> Diagnosis:
    """As `diagnose`, on all the ticks given, and with the corrections and the fit that they leave."""
    if not len(readings):
        return Diagnosis()
    tree = tree_to_learn(feeder, relearn=True)

    def lacking(text: str) -> Finding:
        return Finding("note", "missing-data", feeder.head.meter, readings.time[0], text)

    readings, outages = while_live(feeder, readings)
    notes = list(map(lacking, (*outages, *coverage.data_notes(tree, readings))))
    if (
        len(readings) < thresholds.FEWEST_TICKS
        or not tree.lines
        or np.isnan(bad_data.usable_voltages(tree, readings)).all()
    ):
        needs = f"a line, and voltages that vary over {thresholds.FEWEST_TICKS} ticks"
        return Diagnosis(others=(lacking(f"Nothing was checked: that needs {needs}."), *notes))

    residuals = fit_residuals(Case(tree.feeder, readings))
    if whole_table := backwards(residuals):
        return Diagnosis(others=(whole_table, *notes), fit=residuals.fit)
    faults, residuals = accepted_hypotheses(residuals)
    ratios = list(wrong_ratio(residuals)) or list(reactive_signs(residuals))
    misfits = list(_misfit(residuals, explained=bool(faults or ratios)))
    others = (
        *ratios,
        *(misfits if misfits or ratios else misplaced(residuals)),
        *notes,
        *_beyond_limits(tree, residuals.readings),
    )
    # A change is tested on other readings than it leaves to estimate from.
    same = not any(isinstance(correction, Restart) for _, correction in faults)
    return Diagnosis(tuple(faults), others, residuals.fit if same else None)


def _misfit(residuals: Residuals, *, explained: bool) -> Iterator[Finding]:
    if poor := list(dict.fromkeys(residuals.misfit_meters)):
        typical_v = median(np.abs(residuals.shortfall_v), axis=0) * np.isin(residuals.meters, poor)
        detail = (
            f"The best model fits {counted(len(poor), 'meter')} worse than their accuracy allows, and no "
            f"{'further ' * explained}cause was found: {named(poor)}."
        )
        worst = residuals.meters[typical_v.argmax()]
        yield Finding("note" if explained else "fault", "misfit", worst, residuals.readings.time[0], detail)


def _beyond_limits(tree: Tree, readings: Readings) -> Iterator[Finding]:
    for column, (meter, phase) in zip(tree.columns, tree.connections, strict=True):
        volts, watts, var = (each[:, column] for each in vars(readings.meters).values())
        amps = np.sqrt(watts**2 + finite(var) ** 2) / volts
        for limit_a, sign, way in ((meter.max_import_a, 1, "import"), (meter.max_export_a, -1, "export")):
            over = (sign * watts > 0) & (
                amps > thresholds.LIMIT_SLACK * (np.inf if limit_a is None else limit_a)
            )
            if over.any():
                detail = (
                    f"Its {way} on {phase} passed its limit of {limit_a:g} A at "
                    f"{counted(int(over.sum()), 'tick')}, and reached {amps[over].max():.1f} A."
                )
                yield Finding("note", "beyond-limits", meter.id, readings.time[over.argmax()], detail)
