"""Processes to which the threads of a long run hand their tasks.

Threads start at once, but on small arrays they spend a fifth of their time queueing for Python's
lock. A process does not, but takes a second or two to start. So the threads do the work themselves
until the processes are up, on the cores that those leave free. They do so again whenever a process
fails, as it does where none may be started.
"""

from __future__ import annotations

import os
import pickle
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache
from typing import Any

import cloudpickle
import joblib
from joblib.externals.loky import ProcessPoolExecutor

_GLANCE = 0.02  # seconds between looks at whether the processes are up
_IDLE = 60  # seconds after which a process without work exits


@lru_cache(maxsize=1)
def _pool(count: int, parent: int) -> Any:
    """Later calls find it started. A forked child, with another `parent`, needs its own."""
    return ProcessPoolExecutor(count, timeout=_IDLE, initializer=_ready)


def _ready() -> None:
    """Calling this makes a new process import the package."""


@lru_cache(maxsize=1)
def _unpickled(function: bytes) -> Any:
    return pickle.loads(function)


def _call(function: bytes, argument: Any) -> Any:
    return _unpickled(function)(argument)


class Processes:
    """Up to `count` calls of one function at a time, each in another process."""

    def __init__(self, function: Callable[[Any], Any], count: int) -> None:
        self._free, self._started = threading.Semaphore(count), None
        self._spare_cores = threading.Semaphore(max(joblib.cpu_count() - count, 1))
        with suppress(Exception):
            self._function, self._pool = cloudpickle.dumps(function), _pool(count, os.getpid())
            self._started = self._submit(_ready)

    def _submit(self, *call: Any) -> Any:
        try:
            return self._pool.submit(*call)
        except Exception:  # one of its processes was killed
            _pool.cache_clear()
            return None

    def call(self, argument: Any, otherwise: Callable[[Any], Any]) -> Any:
        """The function's value from a process if one is free, and else that of `otherwise`."""
        while self._started and not self._started.done():
            if self._spare_cores.acquire(timeout=_GLANCE):
                try:
                    return otherwise(argument)
                finally:
                    self._spare_cores.release()
        if self._started and self._free.acquire(blocking=False):
            future = self._submit(_call, self._function, argument)
            if future is not None and future.exception() is None:
                self._free.release()
                return future.result()
            _pool.cache_clear()
        return otherwise(argument)

    def kill(self) -> None:
        """Abandon the calls under way."""
        if self._started:
            _pool.cache_clear()
            self._pool.shutdown(wait=False, kill_workers=True)
