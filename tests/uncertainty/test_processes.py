"""A long run hands work to other processes, and gives the same numbers whatever becomes of them."""

import os
import threading
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress

import joblib
import numpy as np
import pandas as pd
import pytest

import biasreg as br
from biasreg.uncertainty import heap, workers
from biasreg.uncertainty.processes import Processes


def started(function):
    processes = Processes(function, 1)
    processes._started.result()
    return processes


def test_replicates_do_not_depend_on_who_fitted_them(monkeypatch):
    fitted_here = []

    def call(self, argument, otherwise, real=Processes.call):
        self._started.result()
        fitted_here.append(False)
        return real(self, argument, lambda share: (fitted_here.append(True), otherwise(share))[1])

    monkeypatch.setattr(Processes, "call", call)
    monkeypatch.setattr(workers, "_LONG_RUN", 2)
    data = br.datasets.simulate_cohort(random_state=0)
    bias = br.Misclassification("smoker", br.priors.beta(80, 20), 0.95)
    one, two = (
        br.adjust("died ~ smoker + age + sbp1", data, [bias], ndraws=900, random_state=1, n_jobs=n)
        for n in (1, 2)
    )
    assert fitted_here.count(True) < fitted_here.count(False)
    pd.testing.assert_frame_equal(one.replicates, two.replicates, check_exact=True)


def test_a_call_goes_to_another_process():
    assert started(lambda _: os.getpid()).call(None, lambda _: os.getpid()) != os.getpid()


@pytest.mark.parametrize(
    "function", [lambda _: 1 / 0, lambda _: os._exit(1)], ids=["error", "death"]
)
def test_what_fails_in_a_process_is_done_here(function):
    assert started(function).call(3, lambda value: value + 1) == 4


@pytest.mark.parametrize(("cores", "at_once"), [(2, 1), (8, 2)])
def test_threads_leave_a_core_to_a_process_that_is_starting(monkeypatch, cores, at_once):
    monkeypatch.setattr(joblib, "cpu_count", lambda: cores)
    monkeypatch.setattr(Processes, "_submit", lambda *call: Future())  # never done
    processes, both = Processes(len, 1), threading.Barrier(2)

    def working_with_me(_):
        with suppress(threading.BrokenBarrierError):
            both.wait(5 if at_once > 1 else 0.2)
            return 2
        return 1

    with ThreadPoolExecutor(2) as threads:
        assert set(threads.map(processes.call, [None] * 2, [working_with_me] * 2)) == {at_once}


def test_what_cannot_be_sent_is_done_here():
    lock = threading.Lock()
    assert Processes(lambda _: lock, 1).call(3, lambda value: value + 1) == 4


def test_killing_abandons_a_call():
    processes = started(lambda _: threading.Event().wait(60))
    threading.Timer(0.2, processes.kill).start()
    assert processes.call(None, lambda _: "abandoned") == "abandoned"


def test_a_dask_workers_memory_is_held_only_while_the_job_lives(monkeypatch):
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")
    job = np.empty(1)
    heap.reuse_memory(job, 2**16)
    assert len(heap._pins.held) == 1
    del job
    assert not heap._pins.held
