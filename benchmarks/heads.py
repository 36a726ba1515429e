"""One `fleet heads` process with many feeders, whose meters all report at once. It takes about four minutes.

python benchmarks/heads.py [FEEDERS]

The meters are stand-ins that send readings alone, and send them again as an agent would. Some heads start
with two weeks in their stores, so that the process is estimating throughout.
"""

from __future__ import annotations

import asyncio
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
from speed_machine import load

import feederlens
from feederlens.agents.head.estimates import WINDOW_TICKS
from feederlens.agents.protocol.messages import READINGS, Block, Codec, stored_kind
from feederlens.agents.protocol.publications import STATUS, VOLTAGES
from feederlens.agents.protocol.roles import fingerprint
from feederlens.agents.runtime.open_files import allow_open_files
from feederlens.agents.runtime.runner import alongside, until
from feederlens.agents.storage.outbox import Outbox
from feederlens.agents.storage.store import FILE_NAME, Store
from feederlens.agents.storage.timeline import Timeline
from feederlens.broker.address import parse_url
from feederlens.broker.link import Link
from feederlens.broker.topics import HEAD_AGENT, Packet
from feederlens.measurements.readings import time_text
from feederlens.simulator.fleets.trial import Source, Trial

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.brokers import real_broker

FEEDERS, METERS, TICKS, STEP_S = 120, 55, 6, 30
WITH_HISTORY = 40
LOOK_S = 0.25


class Meters:
    """Those of one feeder, on one connection."""

    def __init__(self, trial: Trial, name: str, url: str) -> None:
        self.rows, self.repeats, self.voltages, self.served = trial.rows, 0, [], False
        self.codecs = {meter: Codec(meter, fingerprint(trial.roles.tree)) for meter in trial.rows}
        self.timelines = {meter: Timeline() for meter in trial.rows}
        self.outboxes = {meter: Outbox(self.timelines[meter], rows[:0]) for meter, rows in trial.rows.items()}
        self.stored = {stored_kind(meter): meter for meter in trial.rows}
        kinds = [(HEAD_AGENT, kind) for kind in (STATUS, VOLTAGES, *self.stored)]
        self.link = Link(parse_url(url), f"meters-{name}", name, kinds, Packet("meters", STATUS, b""))

    def hear(self, packets: list[Packet]) -> None:
        for packet in packets:
            if meter := self.stored.get(packet.kind):
                body = self.codecs[meter].unpack(packet)
                self.outboxes[meter].stored(body.time_ms("first_ms"), body.time_ms("last_ms"))
            elif packet.kind == STATUS:
                self.served = True
            else:
                self.voltages.append((time.monotonic(), packet.payload))

    def read(self, tick: int) -> None:
        for meter, outbox in self.outboxes.items():
            rows = self.timelines[meter].take(self.rows[meter][tick : tick + 1])
            outbox.add(rows, time.monotonic())
            self.link.send([self.codecs[meter].pack_block(READINGS, Block(rows))._replace(confirmed=False)])

    def repeat(self) -> None:
        for meter, outbox in self.outboxes.items():
            if (rows := outbox.due(time.monotonic())) is not None:
                self.repeats += 1
                self.link.send([self.codecs[meter].pack_block(READINGS, Block(rows))])

    def done_at(self, when: bytes) -> float | None:
        if not any(outbox.ticks for outbox in self.outboxes.values()):
            return max((at for at, payload in self.voltages if when in payload), default=None)
        return None


def prepare(folder: Path, trial: Trial, names: list[str]) -> None:
    feeder = trial.roles.tree.feeder
    with closing(Store(folder, feeder)) as store:
        store.add_all([(meter, rows[:WINDOW_TICKS]) for meter, rows in trial.rows.items()])
    (folder / "feeders").mkdir()
    given = Source("street", 0, houses=METERS).feeder()
    for at, name in enumerate(names):
        feederlens.write_feeder(folder / "feeders" / f"{name}.toml", replace(given, name=name))
        if at < WITH_HISTORY:
            (state := folder / "state" / name).mkdir(parents=True)
            with closing(sqlite3.connect(shutil.copy(folder / FILE_NAME, state))) as copy, copy:
                copy.execute("UPDATE owner SET name = ?", [name])


async def measure(trial: Trial, names: list[str], url: str, heads: psutil.Process, folder: Path) -> None:
    def serving_s() -> float:
        return next(each.user_time + each.system_time for each in heads.threads() if each.id == heads.pid)

    feeders = [Meters(trial, name, url) for name in names]
    async with alongside(*(each.link.hold(lambda: None, each.hear) for each in feeders)):
        await until(lambda: all(each.served for each in feeders), LOOK_S)
        before_s = serving_s()
        print("| Tick | Voltages of the median feeder (s) | Of the last (s) | Sent again | Models so far |")
        print("|---|---|---|---|---|")
        for tick in range(WINDOW_TICKS, WINDOW_TICKS + TICKS):
            began, when = time.monotonic(), time_text(trial.rows["head"]["time_ms"].item(tick)).encode()
            for each in feeders:
                each.repeats = 0
                each.read(tick)
            while not all(done := [each.done_at(when) for each in feeders]):
                await asyncio.sleep(LOOK_S)
                for each in feeders:
                    each.repeat()
            seconds, models = np.array(done) - began, len(list(folder.glob("state/*/model.toml")))
            again = sum(each.repeats for each in feeders) / len(feeders) / len(trial.rows)
            cells = f"{np.median(seconds):.1f} | {seconds.max():.1f} | {again:.0%} | {models}"
            print(f"| {tick - WINDOW_TICKS + 1} | {cells} |", flush=True)
            await asyncio.sleep(began + STEP_S - time.monotonic())
    tick_s, resident_mb = (serving_s() - before_s) / TICKS, heads.memory_info().rss / 1e6
    print(f"Outside the estimates, {tick_s:.1f} s of CPU a tick. {resident_mb:,.0f} MB resident.")


def main(count: int) -> None:
    trial = Trial(Source("street", 0, houses=METERS), "heads", WINDOW_TICKS, TICKS, "field")
    names = [f"street-{at:04}" for at in range(count)]
    allow_open_files(4 * count)
    with tempfile.TemporaryDirectory() as scratch, real_broker("mosquitto") as broker:
        prepare(folder := Path(scratch), trial, names)
        command = [sys.executable, "-m", "feederlens", "fleet", "heads", "feeders", "--relearn"]
        command += ["--broker", broker.url, "--state", "state"]
        with subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL) as heads:
            try:
                work = measure(trial, names, broker.url, psutil.Process(heads.pid), folder)
                asyncio.run(asyncio.wait_for(work, 120 + 2 * TICKS * STEP_S))
            finally:
                heads.kill()


if __name__ == "__main__":
    warnings.simplefilter("ignore", feederlens.FeederlensWarning)
    print(load())
    main(int(sys.argv[1]) if sys.argv[1:] else FEEDERS)
    print(load())
