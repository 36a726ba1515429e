"""On a terminal the demo stays, with its page live, until Ctrl-C."""

import json
import os
import pty
import re
import signal
import subprocess
import sys
import time
from urllib.request import ProxyHandler, build_opener

import feederlens
from tests.feeders import chain

WAIT_S = 120


def test_the_demo_stays_live_on_a_terminal_and_ends_cleanly(tmp_path):
    feederlens.write_feeder(tmp_path / "chain.toml", chain(2))
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "feederlens", "demo", "chain.toml"]
    demo = subprocess.Popen(command, cwd=tmp_path, stdin=theirs, stdout=theirs, stderr=theirs)
    os.close(theirs)
    try:
        with os.fdopen(ours) as terminal:
            url = next(found[1] for row in terminal if (found := re.search(r"stays live at (\S+)", row)))
            assert (tmp_path / "feederlens-demo" / "model.toml").exists()
            ticks, deadline = set(), time.monotonic() + WAIT_S
            while len(ticks) < 2:
                assert time.monotonic() < deadline
                with build_opener(ProxyHandler({})).open(f"{url}api/v1/state") as reply:
                    state = json.load(reply)
                ticks |= {state["time"]} if state["envelopes"]["limits"] else set()
                time.sleep(0.2)
            assert {each["health"] for each in state["agents"]} == {"ok"}
            demo.send_signal(signal.SIGINT)
            assert demo.wait(WAIT_S) == 0
    finally:
        demo.kill()
        demo.wait()
