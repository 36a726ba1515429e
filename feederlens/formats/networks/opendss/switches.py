"""Switch controls. The engine never sees one, so the switches that they hold open are opened here."""

from __future__ import annotations

from feederlens.errors import quoted
from feederlens.formats.networks.import_log import ImportLog
from feederlens.formats.networks.opendss.engine import Engine, ScriptError, run
from feederlens.formats.networks.opendss.vocabulary import in_full
from feederlens.formats.networks.opendss.words import Word, join

# In the engine's order, which settles abbreviations and values without a name.
_PROPERTIES = ["switchedobj", "switchedterm", "action", "lock", "delay", "normal", "state", "reset"]
_PROPERTIES += ["basefreq", "enabled", "like"]
_POSITIONS = ("action", "normal", "state")  # whichever comes last decides


class Switches:
    def __init__(self) -> None:
        self._controls: dict[str, dict[str, str]] = {}

    def clear(self) -> None:
        self._controls.clear()

    def take(self, command: str, name: str, words: list[Word]) -> None:
        """One statement on a swtcontrol."""
        if command not in ("new", "edit", "select", "enable", "disable") or name.endswith(".*"):
            raise ScriptError(f"an import cannot follow {command} on controls. Write `open line.NAME 1`.")
        control = self._controls.setdefault(name, {})
        if command in ("enable", "disable"):
            words = [Word("enabled", "yes" if command == "enable" else "no")]
        for word in in_full(words, _PROPERTIES, "property of a swtcontrol"):
            value = word.value.lower()
            control |= self._controls.get(f"swtcontrol.{value}", {}) if word.name == "like" else {}
            control[word.name] = value
            if word.name in _POSITIONS:
                control["position"] = value

    def operate(self, engine: Engine, log: ImportLog) -> None:
        opened = []
        for name, control in self._controls.items():
            enabled = control.get("enabled", "y").startswith(("y", "t"))
            if not control.get("position" if enabled else "state", "").startswith("o"):
                continue
            switch = control.get("switchedobj", "")
            if switch in log.places and switch.startswith(("line.", "reactor.", "transformer.")):
                run(engine, join([Word("", "open"), Word("", switch), Word("", "1")]))
                opened.append(switch)
            else:
                log.refuse(name, f"it opens {quoted(switch)}, which is no line of the circuit.")
        log.note("Opened {} whose swtcontrol says so", "element", opened)
