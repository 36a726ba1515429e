"""What the name of a column says: a key, or a quantity with its unit and perhaps its phase."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from functools import lru_cache
from typing import NamedTuple

VOLTAGE, ACTIVE, REACTIVE = "voltage", "active power", "reactive power"
APPARENT, CURRENT, FACTOR = "apparent power", "current", "power factor"
IMPORT, EXPORT = "import", "export"
ENERGY, INTERVAL, REGISTER = "energy", "interval", "register"  # ENERGY is one of the other two
LONGEST_NAME = 200  # characters; more is a title or a note

# With no separators. Where a table has several of a kind, the earliest here is the one that is read.
KEYS = {
    "start": "intervalstart starttime start periodstart startdatetime timestart from intervalstarttime begin",
    "time": "time timestamp datetime dateandtime readingtime readtime readingdatetime readdatetime ts tstp t "
    "epoch unixtime timeofday",
    "end": "intervalend endtime end periodend enddatetime timeend to intervalendtime "
    "intervalending periodending",
    "date": "date readingdate readdate day startdate enddate indexlevel0 unnamed0",
    "meter": "meter meterid meterno meternumber metername meterserial meterserialnumber nmi mpan ean icp "
    "meteringpoint device deviceid serial serialnumber customer customerid load site siteid busname id name",
    "phase": "phase phases ph phaseid phasename",
}

_UNITS = {
    **{"v": (VOLTAGE, 1.0), "volt": (VOLTAGE, 1.0), "volts": (VOLTAGE, 1.0), "vrms": (VOLTAGE, 1.0)},
    **{"kv": (VOLTAGE, 1e3), "mv": (VOLTAGE, 1e-3), "watt": (ACTIVE, 1.0), "watts": (ACTIVE, 1.0)},
    **{"amp": (CURRENT, 1.0), "amps": (CURRENT, 1.0), "irms": (CURRENT, 1.0), "ma": (CURRENT, 1e-3)},
    **{"pct": (FACTOR, 0.01), "percent": (FACTOR, 0.01)},
    **{
        prefix + unit + hours: (quantity, scale)
        for prefix, scale in (("", 1.0), ("k", 1e3), ("m", 1e6))
        for unit, quantity in (("w", ACTIVE), ("var", REACTIVE), ("va", APPARENT))
        for hours in ("", "h")
    },
}
_WORDS = {
    word: meaning
    for meaning, words in {
        VOLTAGE: "voltage voltages u",
        ACTIVE: "active real p",
        REACTIVE: "reactive q",
        APPARENT: "apparent s",
        CURRENT: "current i",
        FACTOR: "factor pf cos phi φ",
        "power": "power demand load",
        ENERGY: "energy consumption usage",
        INTERVAL: "interval delta",
        REGISTER: "register cumulative counter index accumulated",
        IMPORT: "import imported in delivered consumed forward lag lagging inductive",
        EXPORT: "export exported out received returned reverse lead leading capacitive",
        "a": "a l1 1",
        "b": "b l2 2",
        "c": "c l3 3",
        "": "reading readings value mean avg average rms phase ph net total measured meter n ln to neutral",
    }.items()
    for word in words.split()
}
_GENERATION = r"generat|produc|inject|solar|feed_?in|(^|_)(pv|gen)(_|$)"
_OF_POWER = rf"{_GENERATION}|multiplier|direction|(^|_)(k?wh?|k?varh?|ratio)(_|$)"
_LONG = "|".join(sorted((word for word in (*_WORDS, *_UNITS) if len(word) > 1), key=len, reverse=True))
_JOINED = re.compile(rf"([uvipqs](?=(?:[abc]|l?[123])n?$))|({_LONG})|([abc123])n?$|([wv])$")


class Channel(NamedTuple):
    quantity: str
    direction: str = ""  # IMPORT or EXPORT, or neither
    energy: str = ""  # ENERGY, INTERVAL or REGISTER, for the quantity times hours

    def stands_for(self, other: Channel) -> bool:
        """Whether this is a power, and the other an energy of the same flow."""
        opposite = {self.direction, other.direction} == {IMPORT, EXPORT}
        return self.quantity == other.quantity and not self.energy and bool(other.energy) and not opposite

    def __str__(self) -> str:
        quantity = self.quantity.replace("power", "energy") if self.energy else self.quantity
        return f"{quantity} {self.direction}".strip()


class Meaning(NamedTuple):
    channel: Channel
    scale: float | None  # to V, W, var, VA or A, or those times hours; None if the name has no unit
    phase: str


def column_name(cell: str) -> str:
    """A header's cell as we spell it: "Voltage (V)" is voltage_v."""
    return re.sub(r"[\W_]+", "_", cell.lower()).strip("_")


def key_of(cell: str) -> tuple[str, int] | None:
    """Which of `KEYS` a column is, and how usual its name is for that."""
    name = re.sub(r"_|utc|gmt|local|iso|(?<=_)m?s$", "", column_name(cell)) or column_name(cell)
    name = "time" if name in ("utc", "gmt") else name
    return next(((key, n.split().index(name)) for key, n in KEYS.items() if name in n.split()), None)


def meaning_of(cell: str, others: Collection[str] = ()) -> Meaning | None:
    """None unless every word is known: "voltage_max" is no voltage.

    `others` are the header's names. They tell phase a from amperes in "I_a", and from VA in "Va".
    """
    words = _words(cell)
    if words is None:
        return None
    has_b = words[-1:] in (("a",), ("va",)) and column_name(cell)[:-1] + "b" in others
    if words[-1:] == ("va",) and has_b:
        words = (*words[:-1], "v", "a")
    said = [_WORDS[word] for word in words if word in _WORDS]
    units = {_UNITS[word] for word in words if word in _UNITS}
    phases = [each for each in said if each in ("a", "b", "c")]
    named = {VOLTAGE, ACTIVE, REACTIVE, APPARENT, CURRENT, FACTOR}.intersection(said)
    quantities = named | {quantity for quantity, _ in units}
    if not quantities and ("power" in said or ENERGY in said):
        quantities = {ACTIVE}
    if quantities == {CURRENT} and words[-1] == "a" and (len(phases) > 1 or not has_b):
        phases.pop()
    directions = {IMPORT, EXPORT}.intersection(said)
    if len(quantities) != 1 or max(len(units), len(phases), len(directions)) > 1:
        return None
    quantity = quantities.pop()
    is_power = quantity in (ACTIVE, REACTIVE, APPARENT)
    scale = units.pop()[1] if units else None if is_power else 1.0
    if re.search(r"(?<![a-zA-Z])mWh?(?![a-zA-Z])", cell):  # only its letter case tells it from MW
        scale = 1e-3
    hours = any(word in _UNITS and word.endswith("h") for word in words)
    energy = ""
    if is_power and (hours or (scale is None and ENERGY in said)):
        energy = REGISTER if REGISTER in said else INTERVAL if INTERVAL in said else ENERGY
    if (directions and quantity not in (ACTIVE, REACTIVE)) or (quantity == FACTOR and not named):
        return None
    return Meaning(Channel(quantity, "".join(directions), energy), scale, "".join(phases))


def numbered_phases(names: Sequence[str]) -> list[str]:
    """With L1 to L3 in names that differ only by R, S and T, or by the colours, in which B is the third."""
    lower = {name.lower() for name in names}
    renamed: dict[str, str] = {}
    for name in lower:
        for match in re.finditer(r"(?:(?<![^\W_])|(?<=\b[uvipq]))r(?![^\W_])", name):
            before, after = name[: match.start()], name[match.end() :]
            for letters in ("rst", "ryb", "rwb"):
                if all(before + letter + after in lower for letter in letters):
                    renamed |= {
                        before + x + after: f"{before} l{n} {after}" for n, x in enumerate(letters, 1)
                    }
    return [renamed.get(name.lower(), name) for name in names]


def meaning_in(title: str) -> Meaning | None:
    """What the name of a file or a sheet, such as elm-2026-voltage, says that its columns hold."""
    words = [word for word in column_name(title).split("_") if not word.isdigit() and _words(word)]
    meaning = meaning_of(" ".join(words))
    unsigned = meaning and meaning.channel.quantity == ACTIVE and not meaning.channel.direction
    return None if unsigned and re.search(_GENERATION, column_name(title)) else meaning


def bears_on_power(cell: str) -> bool:
    """Whether the powers that are read may be wrong without this column, whose name is not understood."""
    name = column_name(cell)
    return bool(re.search(_OF_POWER, name)) and not re.search(
        "max|min(?!ute)|peak|limit|rated|capacity", name
    )


@lru_cache(maxsize=4096)
def _words(cell: str) -> tuple[str, ...] | None:
    if len(cell) > LONGEST_NAME:
        return None
    # Meters call their registers A+ and R-, or P+ and Q-.
    text = cell.lower().replace("%", " pct ")
    for letters, word in (("ap", "active"), ("rq", "reactive")):
        text = re.sub(rf"\b[{letters}]\+|\+[{letters}]\b", f" {word} import ", text)
        text = re.sub(rf"\b[{letters}]-(?!\w)|(?<!\w)-[{letters}]\b", f" {word} export ", text)
    words = []
    for piece in column_name(text).split("_"):
        if re.fullmatch("[uv][abc]{2}", piece):  # between two phases, and no VA
            return None
        parts = [piece] if piece in _WORDS or piece in _UNITS else []
        at = len(piece) if parts else 0
        while at < len(piece) and (match := _JOINED.match(piece, at)):
            parts.append(match[match.lastindex or 0])
            at = match.end()
        if at < len(piece):
            return None
        words += parts
    return tuple(words) or None
