"""What of the OpenDSS language reaches the engine. Whatever is not listed here never does."""

from __future__ import annotations

import re
from contextlib import suppress

from feederlens.errors import did_you_mean, quoted
from feederlens.formats.networks.opendss.engine import Engine, ScriptError, run
from feederlens.formats.networks.opendss.words import Word, expand


def _names(text: str) -> frozenset[str]:
    return frozenset(text.split())


# Classes that the engine builds. Only a load shape's `action`, and some unused properties, can write or run.
BUILT = _names(
    "vsource transformer xfmrcode line linecode linegeometry linespacing wiredata cndata tsdata "
    "reactor load loadshape pvsystem generator xycurve"
)
UNUSED_BEHAVIOUR = ("tyearly", "tdaily", "tduty", "usermodel")  # these get a warning
UNUSED_PROPERTIES = frozenset(UNUSED_BEHAVIOUR) | _names(
    "spectrum growth cvrcurve memorymapping rcurve lcurve userdata shaftmodel shaftdata debugtrace "
    "dynamiceq dynout"
)

# Classes of which the engine learns only the place, as they can load libraries and write traces.
PLACED = _names("storage isource indmach012 vccs capacitor fault")
PLACE_PROPERTIES = _names("bus1 bus2 phases enabled like")

# A second `new` edits a code or a shape, but for these OpenDSS takes it as a mistake.
ONCE = PLACED | _names("vsource transformer line reactor load pvsystem generator")

# Classes that the engine never sees. Any that is in none of these sets is refused.
SWITCHING = _names("fuse relay recloser")
CONTROLS = SWITCHING | _names(
    "swtcontrol regcontrol capcontrol invcontrol expcontrol storagecontroller gendispatcher espvlcontrol "
    "upfccontrol"
)
PASSIVE = _names("monitor energymeter sensor spectrum growthshape tshape priceshape tcc_curve dynamicexp")

# The options of `set` that bear on an impedance or a load.
OPTIONS = _names(
    "defaultbasefrequency basefrequency frequency earthmodel longlinecorrection "
    "loadmult genmult allocationfactors cfactors"
)

# Commands that rework the circuit from a solution or a meter's zone, so that skipping them would mislead.
REWORKING = _names("reduce remove makeposseq allocateloads estimate reconductor rephase obfuscate")

_UNITS = ("m", "km", "cm", "mm", "ft", "kft", "in", "mi", "none")
_SPELT_OUT = {"meter": "m", "metre": "m", "mile": "mi"}


class Vocabulary:
    """The engine's own names, in the order that settles abbreviations."""

    def __init__(self, spare: Engine) -> None:
        executive = spare.Executive
        self.commands = [executive.Command(at + 1).lower() for at in range(executive.NumCommands())]
        self.options = [executive.Option(at + 1).lower() for at in range(executive.NumOptions())]
        self.classes = [name.lower() for name in spare.Basic.Classes()]
        self.properties: dict[str, list[str]] = {}
        run(spare, "new circuit.spare")
        for kind in sorted(BUILT | PLACED):
            with suppress(ScriptError):  # an element without its data still lists its properties
                run(spare, f"new {kind}.spare")
            self.properties[kind] = [name.lower() for name in spare.Element.AllPropertyNames()]

    def allowed_properties(self, kind: str, words: list[Word]) -> list[Word]:
        """The properties that the engine may see, each under its full name."""
        words = in_full(words, self.properties[kind], f"property of a {kind}", strict=kind in BUILT)
        if kind in PLACED:
            return [word for word in words if word.name in PLACE_PROPERTIES]
        return [
            _unmistakable(word)
            for word in words
            if word.name not in UNUSED_PROPERTIES
            and (word.name != "action" or word.value.lower().startswith("n"))  # normalize
        ]


def _unmistakable(word: Word) -> Word:
    """A property, unless the engine would put a default in its place without a word."""
    if word.name.endswith("units"):
        unit = _SPELT_OUT.get(word.value.lower().removesuffix("s"), word.value.lower())
        if unit not in _UNITS:
            raise ScriptError(f"{word.name} must be one of {', '.join(_UNITS)}, not {quoted(word.value)}.")
        return word._replace(value=unit)
    if word.name in ("bus", "bus1", "bus2") and not re.fullmatch(r"[^.]+(\.\d+)*\.?", word.value):
        raise ScriptError(
            f"{word.name} must be a name and node numbers, such as pole.2, not {quoted(word.value)}."
        )
    return word


def in_full(words: list[Word], names: list[str], what: str, *, strict: bool = True) -> list[Word]:
    """Words under their full names. One without a name takes the name after that of the word before."""
    full, at = [], -1
    for word in words:
        name = expand(word.name, names) if word.name else next(iter(names[at + 1 :]), None)
        if name:
            at = names.index(name)
            full.append(word._replace(name=name))
        elif strict:
            given = word.name or word.value
            raise ScriptError(f"{quoted(given)} is no {what}.{did_you_mean(given, names)}")
    return full
