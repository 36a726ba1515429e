"""The network above the heads, from the admittances that the engine itself would solve with."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from feederlens.formats.networks.import_log import ImportLog
from feederlens.formats.networks.nodal import EARTH, Primitive
from feederlens.formats.networks.opendss.engine import Element, Engine, admittance_s, phasors
from feederlens.formats.networks.thevenin import Upstream
from feederlens.network.supply import Nameplate

SOLVED = ("vsource", "transformer", "line", "reactor")  # of any other kind the engine knows only the place
DEFAULT_MVA = 2000.0  # OpenDSS's, for a source's short-circuit power


def read_upstream(engine: Engine, elements: Sequence[Element], log: ImportLog) -> Upstream:
    """`elements` are the sources, and what lies between them and the heads."""
    primitives, unset = [], []
    for element in elements:
        primitives.append(_primitive(engine, element))
        if element.kind == "vsource" and float(engine.Properties.Value("mvasc3")) == DEFAULT_MVA:
            unset.append(element.name)
    log.note("Check the short-circuit power of {} at OpenDSS's default of 2,000 MVA", "source", unset)
    return Upstream(primitives, log)


def _primitive(engine: Engine, element: Element) -> Primitive:
    engine.Circuit.SetActiveElement(element.name)
    nodes = [(bus, node) for bus, own in zip(element.buses, element.nodes, strict=True) for node in own]
    siemens, injected_a = admittance_s(engine), None
    if element.kind == "vsource":
        injected_a = siemens @ phasors(engine.CktElement.Voltages()) - phasors(engine.CktElement.Currents())
    return Primitive(nodes, siemens, injected_a)


def read_nameplate(engine: Engine, transformer: Element, head: str) -> Nameplate | None:
    """That of a three-phase transformer with two windings.

    OpenDSS takes an impedance in per unit of the tapped voltage, so a tap on the low side counts as another
    secondary voltage.
    """
    if transformer.phases != 3 or len(transformer.buses) != 2:
        return None
    windings, value, low = engine.Transformers, engine.Properties.Value, transformer.buses.index(head)
    windings.Name(transformer.id)
    windings.Wdg(1)  # its rating is the base of every percentage
    rating_kva, resistive_pct = float(windings.kVA()), float(value("%loadloss"))
    windings.Wdg(low + 1)
    secondary_v = 1e3 * windings.kV() * windings.Tap()
    windings.Wdg(2 - low)
    if windings.IsDelta():
        group = "Dyn11" if value("leadlag").lower() in ("lead", "euro") else "Dyn1"
    else:
        group = "YNyn0" if transformer.nodes[1 - low][-1] == EARTH or windings.Rneut() >= 0 else "Yyn0"
    return Nameplate(
        rating_kva,
        float(np.hypot(resistive_pct, windings.Xhl())),
        10 * resistive_pct * rating_kva,
        secondary_v,
        group,
        tap_pct=100 * (windings.Tap() - 1),
        primary_voltage_v=1e3 * windings.kV(),
        no_load_loss_w=10 * float(value("%noloadloss")) * rating_kva or None,
    )
