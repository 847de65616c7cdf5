"""The simulation studies can be stopped and resumed, and hide no failed sample."""

import numpy as np
import pytest

import biasreg as br
from benchmarks.evidence import runner
from benchmarks.evidence.__main__ import main
from benchmarks.evidence.performance import performance


@pytest.mark.parametrize(
    ("study", "task"),
    [("adjust", "outside.bootstrap"), ("ipwm", "14c.firth"), ("design", "3a.text")],
)
def test_a_resumed_run_equals_an_unbroken_one(study, task, tmp_path, capsys):
    def run(folder, samples):
        main([study, task, "--samples", str(samples), "--progress", str(tmp_path / folder)])
        records = runner.load(tmp_path / folder / study, task)
        return [{**record, "seconds": None} for record in records.values()], capsys.readouterr().out

    run("stopped", 2)
    path = tmp_path / "stopped" / study / f"{task}.jsonl"
    path.write_bytes(path.read_bytes()[:-20])  # stopped while writing its second sample
    resumed = run("stopped", 3)
    assert [record["sample"] for record in resumed[0]] == [0, 1, 2]
    assert resumed == run("unbroken", 3)


def test_a_failed_sample_is_counted_and_misses():
    def refuse(rng):
        raise br.EstimationError("There is no finite estimate.")

    failed = runner.Task("design", "analysis", refuse).sample(0)
    found = performance([failed, {"X": [1, 1, -1, np.inf]}, {"X": [3, 1, 1, 5]}], "X")
    assert (found.samples, found.failed, found.unbounded) == (3, 1, 1)
    assert (found.bias, found.se[0], found.mse[0]) == ((2, 1), 1, 5)
    assert found.coverage[0] == pytest.approx(100 / 3)
