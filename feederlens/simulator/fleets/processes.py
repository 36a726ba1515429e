"""A fleet's shares, each in a process of its own, which go live at the same moment."""

from __future__ import annotations

import asyncio
import multiprocessing
import signal
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from multiprocessing.connection import Connection, wait

from feederlens.agents.runtime.runner import run_to_end, until
from feederlens.errors import FeederlensError
from feederlens.simulator.fleets.networks import POLL_S
from feederlens.simulator.fleets.share import Plan, Share, run_share
from feederlens.simulator.fleets.trial import Source

WAITING = None  # what a process says when it waits for the others, and is told when all do


def run_shares(
    plan: Plan, shares: Sequence[Sequence[Source]], progress: Callable[[int], None]
) -> list[Share]:
    if len(shares) == 1:
        return [run_to_end(run_share(plan, shares[0], progress, lambda: asyncio.sleep(0)))]
    context, pipes = multiprocessing.get_context("spawn"), []
    with ExitStack() as stack:
        for sources in shares:
            ours, theirs = map(stack.enter_context, context.Pipe())
            process = context.Process(target=_work, args=(plan, sources, theirs), daemon=True)
            process.start()
            stack.callback(process.join)
            stack.callback(process.kill)
            theirs.close()
            pipes.append(ours)
        try:
            return _gather(pipes, progress)
        except (EOFError, ConnectionError):
            raise FeederlensError("A process of the fleet ended. It may have run out of memory.") from None


def _gather(pipes: list[Connection], progress: Callable[[int], None]) -> list[Share]:
    done: dict[Connection, Share] = {}
    waiting = 0
    while running := [pipe for pipe in pipes if pipe not in done]:
        ready = wait(running)
        for pipe in (each for each in running if each in ready):
            said = pipe.recv()
            if isinstance(said, Exception):
                raise said
            if isinstance(said, Share):
                done[pipe] = said
            elif said is not WAITING:
                progress(said)
            elif (waiting := waiting + 1) % len(pipes) == 0:
                for each in pipes:
                    each.send(WAITING)
    return list(done.values())


def _work(plan: Plan, sources: Sequence[Source], pipe: Connection) -> None:
    async def together() -> None:
        pipe.send(WAITING)
        await until(pipe.poll, POLL_S)
        pipe.recv()

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends it
    with suppress(EOFError, ConnectionError):  # or has gone
        try:
            pipe.send(asyncio.run(run_share(plan, sources, pipe.send, together)))
        except (FeederlensError, OSError) as error:
            pipe.send(error)
