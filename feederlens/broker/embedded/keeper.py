"""Runs a server until standard input closes, then removes its scratch folder.

The other end of that pipe is in the process that wanted the server, and closes however that one ends,
even by SIGKILL. Usage: keeper.py SCRATCH_FOLDER COMMAND...
"""

from __future__ import annotations

import os
import shutil
import signal
import subprocess
import sys
import threading


def main() -> None:
    scratch, *command = sys.argv[1:]
    server = subprocess.Popen(command, stdin=subprocess.DEVNULL)

    def stop(*_: object) -> None:
        server.kill()  # a graceful stop takes seconds, to save files that are about to be removed

    def watch() -> None:
        os.read(sys.stdin.fileno(), 1)
        stop()

    signal.signal(signal.SIGTERM, stop)
    threading.Thread(target=watch, daemon=True).start()
    server.wait()
    shutil.rmtree(scratch, ignore_errors=True)


if __name__ == "__main__":
    main()
