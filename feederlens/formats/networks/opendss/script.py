"""Running a script without its side effects.

The engine is never given a script, or even one of its rows. We follow the files ourselves, and write
afresh, from its words, each statement that builds the circuit. All the others are skipped or refused.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from pathlib import Path

from feederlens.errors import did_you_mean, quoted
from feederlens.formats.fields import is_number
from feederlens.formats.networks.import_log import ImportLog
from feederlens.formats.networks.opendss import vocabulary as known
from feederlens.formats.networks.opendss.engine import Engine, ScriptError, run
from feederlens.formats.networks.opendss.files import (
    MissingFileError,
    locate,
    text_of,
    with_copied_file,
    without_copies,
)
from feederlens.formats.networks.opendss.switches import Switches
from feederlens.formats.networks.opendss.words import Word, expand, join, rows

DEEPEST = 50  # files within files: far past any real model, and short of Python's own limit
SOURCE = "vsource.source"  # the element that `new circuit` makes

_ON_AN_ELEMENT = ("new", "edit", "batchedit", "select", "open", "close", "enable", "disable")
_OPEN_STATE = re.compile(r"\b(o|trip)", re.IGNORECASE)


class Script:
    """Feeds the engine, and keeps what the script says that the engine is not told."""

    def __init__(
        self,
        engine: Engine,
        vocabulary: known.Vocabulary,
        scratch: Path,
        log: ImportLog,
        begin: Callable[[str], None],
    ) -> None:
        self._begin = begin
        self.coordinates: dict[str, tuple[float, float]] = {}
        self.options: dict[str, str] = {}
        self.stated: set[str] = set()  # properties that the script gives, such as line.main.normamps
        self.switches = Switches()
        self._engine, self._vocabulary, self._scratch, self._log = engine, vocabulary, scratch, log
        self._variables: dict[str, Word] = {}
        self._reading: list[Path] = []
        self._folder = Path()
        self._place = log.source
        self._active = ""  # the element that `~` goes on with
        self._incomplete = False  # something is missing that later rows are bound to miss too

    def read(self, path: Path, text: str) -> None:
        self._reading.append(path.resolve())
        self._folder = path.parent
        for number, words in rows(text):
            place = self._place = f"{path}:{number}"
            self._begin(place)
            try:
                self._statement(words)
            except ScriptError as error:
                if not (self._incomplete and re.search("not found|not defined|no circuit", str(error))):
                    self._log.problems.append(f"{place}: {without_copies(str(error), self._scratch)}")
                self._incomplete |= isinstance(error, MissingFileError) or "no circuit" in str(error)
        self._reading.pop()

    def _statement(self, words: list[Word]) -> None:
        first, *rest = words
        rest = [self._substituted(word) for word in rest]
        if first.name.startswith("~"):  # with no space after it
            first = first._replace(name=first.name[1:])
        if first.name:  # line.main.length=5 edits an element without a command
            target, _, name = first.name.rpartition(".")
            self._on_element(
                "edit", target or self._active, [self._substituted(first)._replace(name=name), *rest]
            )
            return
        written = first.value.lower()
        command = expand(written, self._vocabulary.commands)
        if command is None:
            hint = did_you_mean(written, self._vocabulary.commands)
            raise ScriptError(f"{quoted(first.value)} is no OpenDSS command.{hint}")
        if command in known.REWORKING:
            raise ScriptError(
                f"{command} reworks the circuit, which an import cannot follow. "
                "Take it out, or run `save circuit` in OpenDSS and import what that writes."
            )
        if command in ("more", "m", "~"):
            self._on_element("edit", self._active, rest)
        elif command in _ON_AN_ELEMENT:
            self._on_element(command, _argument(command, rest), rest[1:])
        elif command in ("set", "solve"):
            self._set(rest)
        elif command in ("redirect", "compile"):
            self._follow(_argument(command, rest), come_back=command == "redirect")
        elif command == "cd":
            self._change_folder(_argument(command, rest))
        elif command == "var":
            self._variables |= {word.name: word for word in rest if word.name}
        elif command in ("buscoords", "latlongcoords"):
            self._read_coordinates(_argument(command, rest), swapped=command == "latlongcoords")
        elif command == "setbusxy":
            given = {
                word.name: word.value for word in known.in_full(rest, ["bus", "x", "y"], "part of setbusxy")
            }
            if not self._place_bus([given.get(name, "") for name in ("bus", "x", "y")]):
                raise ScriptError("setbusxy needs a bus and two numbers.")
        elif command in ("clear", "clearall"):
            run(self._engine, "clear")
            for kept in (self._log.places, self.coordinates, self.options, self.stated, self.switches):
                kept.clear()
        elif command == "doscmd":
            self._log.notes.append(f"{self._place}: DOScmd was not run: an import starts no program.")

    def _substituted(self, word: Word) -> Word:
        if whole := self._variables.get(word.value.lower()):
            return whole._replace(name=word.name)

        def value(match: re.Match[str]) -> str:
            variable = self._variables.get(match[0].lower())
            return variable.value if variable else match[0]

        return word._replace(value=re.sub(r"@\w+", value, word.value))

    def _on_element(self, command: str, target: str, words: list[Word]) -> None:
        places = self._log.places
        kind, dot, element_id = target.partition(".")
        if not dot:
            kind, element_id = self._active.partition(".")[0], target
        kind = kind.lower()
        name = self._active = f"{kind}.{element_id.lower()}"
        if kind == "circuit":
            self._active = SOURCE
            if command == "new":
                places[SOURCE] = self._place
                self._send("new", name, "vsource", words)
                return
            kind, name = "vsource", SOURCE
        if SOURCE not in places:
            raise ScriptError("there is no circuit yet. Is this the master file, the one with `new circuit`?")
        if kind not in self._vocabulary.classes or not element_id:
            hint = did_you_mean(kind, self._vocabulary.classes)
            raise ScriptError(f"{quoted(target)} is no class and name, such as line.main.{hint}")

        if command == "new":
            if name in places and kind in known.ONCE:
                raise ScriptError(f"{kind} {quoted(element_id)} is defined already, at {places[name]}.")
            places[name] = self._place
        if kind in known.BUILT | known.PLACED:
            self._build(command, kind, f"{kind}.{element_id}" if command == "batchedit" else name, words)
        elif kind == "swtcontrol":
            self.switches.take(command, name, words)
        elif kind in known.SWITCHING and (command == "open" or any(map(_opens, words))):
            raise ScriptError(
                f"{kind} {quoted(element_id)} opens a switch. Write `open line.NAME 1` instead."
            )
        elif command == "new" and kind not in known.CONTROLS | known.PASSIVE:
            raise ScriptError(f"{kind} {quoted(element_id)}: a feeder cannot hold this kind of element.")

    def _build(self, command: str, kind: str, name: str, words: list[Word]) -> None:
        several = command == "batchedit" or (command in ("enable", "disable") and name == f"{kind}.*")
        if not several and name not in self._log.places and name != "loadshape.default":
            # The engine passes over some of these in silence, which would leave a switch closed.
            hint = did_you_mean(name, self._log.places) if not self._incomplete else ""
            raise ScriptError(f"{quoted(name)} is not defined.{hint}")
        if command in ("new", "edit", "batchedit"):
            self._send(command, name, kind, words)
        elif command != "select":
            run(self._engine, join([Word("", command), Word("", name), *(Word("", w.value) for w in words)]))

    def _send(self, command: str, name: str, kind: str, words: list[Word]) -> None:
        start = [Word("", command), Word("", name)]
        try:
            allowed = self._vocabulary.allowed_properties(kind, words)
            row = join(start + [with_copied_file(word, self._folder, self._scratch) for word in allowed])
        except ScriptError:
            if command == "new":  # so that the rows that refer to it do not fail as well
                run(self._engine, join(start))
            raise
        run(self._engine, row)
        given = known.in_full(words, self._vocabulary.properties[kind], kind, strict=False)
        self.stated.update(f"{name}.{word.name}" for word in given)

    def _set(self, words: list[Word]) -> None:
        for word in words:
            # Newer versions of OpenDSS have more options for plots and reports than this engine.
            name = expand(word.name, self._vocabulary.options)
            if name is None:
                given = word.name or word.value
                hint = did_you_mean(given, self._vocabulary.options)
                self._log.notes.append(f"{self._place}: the option {quoted(given)} was ignored.{hint}")
                continue
            self.options[name] = word.value.lower()
            if name in known.OPTIONS:
                run(self._engine, "set " + join([word._replace(name=name)]))
            elif name == "datapath":
                self._change_folder(word.value)
            elif name in ("object", "element"):
                self._on_element("select", word.value, [])
            elif name in ("class", "type"):
                self._active = f"{word.value.lower()}."
            elif name == "cktmodel" and word.value.lower().startswith("p"):
                raise ScriptError("a positive-sequence model has no phases to import.")

    def _follow(self, written: str, *, come_back: bool) -> None:
        folder, path = self._folder, locate(self._folder, written)
        if path.resolve() in self._reading or len(self._reading) >= DEEPEST:
            raise ScriptError(f"{path} leads back to itself, or more than {DEEPEST} files deep.")
        self.read(path, text_of(path))
        self._folder = folder if come_back else path.parent

    def _change_folder(self, written: str) -> None:
        try:
            self._folder = locate(self._folder, written)
        except MissingFileError:  # often a folder for results, or one on the author's machine
            text = f"there is no folder {quoted(written)}, so files are still read from {self._folder}."
            self._log.notes.append(f"{self._place}: {text}")

    def _read_coordinates(self, written: str, *, swapped: bool) -> None:
        path, unread = locate(self._folder, written), []
        for number, words in rows(text_of(path)):
            bus, *numbers = (word.value for word in words[:3])
            if not self._place_bus([bus, *(numbers[::-1] if swapped else numbers)]):
                unread.append(f"{path}:{number}")
        self._log.note("No bus and two coordinates could be read in {}", "row", unread)

    def _place_bus(self, cells: list[str]) -> bool:
        try:
            x, y = map(float, cells[1:])
        except ValueError:
            return False
        if readable := is_number(x) and is_number(y):
            self.coordinates[cells[0].lower()] = (x, y)
        return readable


def _argument(command: str, words: list[Word]) -> str:
    if not words or not words[0].value:
        raise ScriptError(f"{command} needs a name after it.")
    return words[0].value


def _opens(word: Word) -> bool:
    on_state = not word.name or expand(word.name, ("action", "state", "normal"))
    return bool(on_state and _OPEN_STATE.search(word.value) and "." not in word.value)
