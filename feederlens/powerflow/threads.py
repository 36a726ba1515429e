"""One BLAS thread inside a call.

Our matrices are small. Threads gain nothing on them, and lose much when one of them waits for a busy core.
"""

from __future__ import annotations

import sys
import threading
from contextlib import ContextDecorator, ExitStack
from functools import lru_cache
from typing import Any


@lru_cache(maxsize=1)
def _controller(modules: int) -> Any:
    """Finding the BLAS libraries takes milliseconds, so it is repeated only when more modules are loaded."""
    from threadpoolctl import ThreadpoolController  # a meter agent never gets here, and may lack it

    return ThreadpoolController()


class _OneThread(ContextDecorator):
    """The limit is the whole process's, so the first caller in sets it and the last one out lifts it."""

    def __init__(self) -> None:
        self._lock, self._callers, self._limit = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._callers:
                self._limit.enter_context(_controller(len(sys.modules)).limit(limits=1, user_api="blas"))
            self._callers += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._callers -= 1
            if not self._callers:
                self._limit.close()


one_blas_thread = _OneThread()
