"""Ctrl-C stops the workers, also where the interpreter lives on, as in a notebook."""

import signal
import subprocess
import sys

import pytest

# Each block of these draws is a jackknife of hundreds of batches, so it must stop part-way.
SCRIPT = """
import signal, sys, threading
import numpy as np
import biasreg as br
from biasreg.uncertainty.analysis import Job

signal.signal(signal.SIGINT, signal.default_int_handler)
run, batches, workers = Job.run, [], set()

def counted(*args, **kwargs):
    if threading.current_thread() is not threading.main_thread():
        batches.append(1)
        workers.add(threading.current_thread())
        if len(workers) == 2:
            sys.stdout.write("working\\n")
            sys.stdout.flush()
    return run(*args, **kwargs)

Job.run = counted
rng = np.random.default_rng(0)
data = {"y": rng.integers(0, 2, 8000), "x": rng.integers(0, 2, 8000), "age": rng.random(8000)}
bias = br.Misclassification("x", br.priors.beta(90, 10), 0.9)
try:
    br.adjust("y ~ x + age", data, [bias], interval="jackknife", ndraws=100, n_jobs=2)
except KeyboardInterrupt as error:
    kept, before = error, len(batches)
    for worker in list(workers):
        worker.join()
    print("interrupted", len(batches) - before)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="SIGINT cannot be sent to one process")
def test_ctrl_c_stops_the_workers():
    with subprocess.Popen(
        [sys.executable, "-c", SCRIPT], stdout=subprocess.PIPE, text=True
    ) as child:
        try:
            assert child.stdout.readline() == "working\n"
            child.send_signal(signal.SIGINT)
            word, batches_since = child.communicate(timeout=120)[0].splitlines()[-1].split()
        finally:
            child.kill()
    assert word == "interrupted"
    assert int(batches_since) <= 2  # each worker may have been about to start one
