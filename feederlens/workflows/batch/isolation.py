"""Each thread of a Dask worker does its feeders in a process of its own, which is this module run as one.

A feeder that crashes, hangs or eats the memory then ends only that process. Were it to end the worker, Dask
would try it on worker after worker, and blame the tasks that were waiting beside it too.
"""

from __future__ import annotations

import os
import pickle
import queue
import subprocess
import sys
import threading
import time
from contextlib import suppress

from feederlens.workflows.batch.assessment import Outcome, Task, assess, failure

ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "POLARS_MAX_THREADS": "1"}  # there is a process for each core
IDLE_S = 60.0  # after which the process gives its memory back, on a cluster that outlives the run

_own = threading.local()


def assess_apart(task: Task, timeout_s: float) -> Outcome | None:
    process: subprocess.Popen[bytes] | None = getattr(_own, "process", None)
    if process and (process.poll() is not None or time.monotonic() - _own.used_at > IDLE_S / 2):
        _end(process)
        process = None
    _own.process = process = process or subprocess.Popen(
        [sys.executable, "-P", "-m", __name__],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | ONE_THREAD,
        start_new_session=True,  # Ctrl-C is no failure of the feeder's; it ends when its input closes
    )
    assert process.stdin and process.stdout
    started, timer = time.monotonic(), threading.Timer(timeout_s, process.kill)
    timer.daemon = True
    timer.start()
    try:
        pickle.dump(task, process.stdin)
        process.stdin.flush()
        outcome: Outcome | None = pickle.load(process.stdout)
    except (EOFError, OSError, pickle.UnpicklingError):
        status = _end(process)
        if time.monotonic() - started >= timeout_s:
            return failure(task.member, f"It was not done after {timeout_s:g} s. Allow more with --timeout.")
        return failure(task.member, f"Its process ended with status {status}. It may have run out of memory.")
    finally:
        timer.cancel()
        _own.used_at = time.monotonic()
    return outcome


def _end(process: subprocess.Popen[bytes]) -> int:
    process.kill()
    for pipe in filter(None, (process.stdin, process.stdout)):
        with suppress(OSError):
            pipe.close()
    return process.wait()


def _serve() -> None:
    tasks: queue.SimpleQueue[Task] = queue.SimpleQueue()
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # so that no library's print spoils an answer

    def listen() -> None:
        try:
            while True:
                tasks.put(pickle.load(sys.stdin.buffer))
        finally:
            os._exit(0)  # the worker has gone, however it ended

    threading.Thread(target=listen, daemon=True).start()
    with suppress(queue.Empty, BrokenPipeError):
        while True:
            pickle.dump(assess(tasks.get(timeout=IDLE_S)), answers)
            answers.flush()
    os._exit(0)  # Python cannot shut down while a thread holds standard input


if __name__ == "__main__":
    _serve()
