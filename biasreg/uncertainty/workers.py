"""Handing blocks of replicates to joblib."""

from __future__ import annotations

import pickle
import sys
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass, fields
from functools import cache
from typing import Any, TypeVar

import cloudpickle
import joblib
import numpy as np
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from biasreg.uncertainty.analysis import Job

Outcome = TypeVar("Outcome")
_LARGE_ARRAY = 31 * 2**20  # bytes
_SLOW = 2.0  # seconds before an automatic progress bar shows


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Small products gain nothing from BLAS threads, and their sums would vary with the number."""
    if all(library.num_threads == 1 for library in _libraries().lib_controllers):
        yield
    else:
        with _libraries().limit(limits=1):
            yield


def _work(task: Callable[[Job, range], Outcome], job: Job, block: range) -> Outcome:
    with one_blas_thread():
        return task(job, block)


def map_blocks(
    task: Callable[[Job, range], Outcome], job: Job, total: int, size: int, label: str
) -> list[Outcome]:
    """Apply `task` to each range of `size` replicates, and give the outcomes in order."""
    blocks = [range(start, min(start + size, total)) for start in range(0, total, size)]
    outcomes = []
    # Having freed one array this large, glibc reuses smaller ones instead of unmapping each.
    # That saves a fifth of the time, which would go on page faults.
    np.empty(_LARGE_ARRAY, np.uint8)
    with (
        one_blas_thread(),
        progress_bar(job.options.progress, total, label) as advance,
        _dispatch(task, job, blocks) as finished,
    ):
        for block, outcome in zip(blocks, finished, strict=True):
            outcomes.append(outcome)
            advance(len(block))
    return outcomes


class _Stopped(Exception):
    """Ends a block whose outcome nobody is waiting for."""


@dataclass(frozen=True)
class _StoppableJob(Job):
    """A thread cannot be killed, so it looks between batches whether it should stop."""

    stop: threading.Event

    def run(self, *args: Any, **kwargs: Any) -> Any:
        if self.stop.is_set():
            raise _Stopped
        return super().run(*args, **kwargs)


@contextmanager
def _dispatch(
    task: Callable[[Job, range], Outcome], job: Job, blocks: list[range]
) -> Iterator[Iterable[Outcome]]:
    """The blocks' outcomes, in order. Leaving early, as Ctrl-C does, stops the workers."""
    n_jobs = job.options.n_jobs
    if len(blocks) == 1 or joblib.effective_n_jobs(n_jobs) == 1:
        yield (task(job, block) for block in blocks)
        return
    # NumPy releases the GIL, so threads gain as much as processes and need no start-up.
    backend = joblib.parallel.get_active_backend(prefer="threads")[0]
    return_as = "generator" if backend.supports_return_generator else "list"
    parallel = joblib.Parallel(n_jobs, prefer="threads", return_as=return_as)
    client, stop = getattr(backend, "client", None), threading.Event()
    if client is not None:
        # Dask: as a task's result the arrays travel once, and outlive the worker that held them.
        job = client.submit(pickle.loads, cloudpickle.dumps(job), pure=False)
    elif getattr(backend, "uses_threads", False):
        job = _StoppableJob(**{f.name: getattr(job, f.name) for f in fields(Job)}, stop=stop)
    outcomes = None
    try:
        yield (outcomes := parallel(joblib.delayed(_work)(task, job, block) for block in blocks))
    finally:
        stop.set()
        # A notebook keeps the traceback, and with it a generator that would go on dispatching.
        if isinstance(outcomes, Generator):
            with suppress(_Stopped):
                outcomes.throw(_Stopped())


def progress_bar(wanted: bool | str, total: int, label: str) -> AbstractContextManager[Any]:
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())

    @contextmanager
    def bar() -> Iterator[Callable[[int], Any]]:
        if not wanted or (wanted == "auto" and not watched):
            yield lambda done: None
            return
        with tqdm(total=total, desc=label, delay=_SLOW if wanted == "auto" else 0) as shown:
            yield shown.update

    return bar()
