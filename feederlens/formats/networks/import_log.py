"""What an import has to tell the user: the problems that stop it, and notes on what it left out."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

from feederlens.errors import InputError, counted, named, quoted, warn


@dataclass
class ImportLog:
    source: str
    places: dict[str, str] = field(default_factory=dict)  # `file:row` by element name, such as line.main
    labels: dict[str, str] = field(default_factory=dict)  # in place of a name, where there are no rows
    problems: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def refuse(self, name: str, text: str) -> None:
        kind, _, element_id = name.partition(".")
        label = self.labels.get(name, f"{kind} {quoted(element_id)}")
        self.problems.append(f"{self.places.get(name, self.source)}: {label}: {text}")

    def note(self, text: str, noun: str, ids: Sequence[str]) -> None:
        """One note for all of `ids`, if there are any. Their count goes in the text's `{}`."""
        if ids:
            self.notes.append(f"{text.format(counted(len(ids), noun))}: {named(ids)}.")

    @contextmanager
    def about(self, feeder_id: str | None) -> Iterator[None]:
        """Say which of several feeders the notes made meanwhile are about."""
        start = len(self.notes)
        yield
        if feeder_id is not None:
            self.notes[start:] = [f"Feeder {quoted(feeder_id)}: {note}" for note in self.notes[start:]]

    def warn(self) -> None:
        for note in self.notes:
            warn(note)

    def stop_at_problems(self) -> None:
        if self.problems:
            raise InputError.listing(self.source, list(dict.fromkeys(self.problems)))
