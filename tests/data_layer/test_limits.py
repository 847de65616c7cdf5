"""What is too large is refused before it is built, with what to use instead."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest

import biasreg as br

N = 100_000
_rng = np.random.default_rng(0)
FLAGS = [f"v{k}" for k in range(24)]
LARGE = pd.DataFrame(
    {name: _rng.integers(0, 2, N, np.int8) for name in ["y", "x", *FLAGS]}
    | {"age": _rng.normal(50, 10, N), "id": np.arange(N), "clinic": np.arange(N) % 900}
)
SMALL = LARGE[:200]


def assert_refused(message, call, *args, **options):
    tracemalloc.start()
    try:
        with pytest.raises(br.SpecificationError, match=message):
            call(*args, **options)
        assert tracemalloc.get_traced_memory()[1] < 150e6
    finally:
        tracemalloc.stop()


def test_a_jackknife_inside_each_draw():
    bias = br.Misclassification("x", br.priors.beta(90, 10), 0.9)
    message = 'jackknife in each of 10,000 draws.*limit on total work.*interval="bootstrap"'
    assert_refused(message, br.adjust, "y ~ x + age", LARGE, [bias], interval="jackknife")


def test_an_identifier_as_a_category():
    data = LARGE[:5000].assign(code=lambda d: "P" + d["id"].astype(str))
    data["true"] = data["v0"].where(data["v1"] == 1)
    message = "5,000 levels.*identifier.*cluster="
    for term in ("C(id)", "code"):
        assert_refused(message, br.adjust, f"y ~ x + {term}", data)
        assert_refused(message, br.ipwm, [f"true ~ y + x + {term}", "x ~ 1", "y ~ x"], data)


@pytest.mark.parametrize(
    "terms, data, message",
    [
        ("C(clinic)", LARGE, r"899 columns; the limit is 500.*C\(clinic\).*cluster="),
        ("*".join(FLAGS), SMALL, r"over 10,000 terms.*\(a \+ b \+ c\)\^2"),
        (f"({'+'.join(FLAGS)})^20", SMALL, "over 10,000 terms"),
        ("*".join(FLAGS[:9]), SMALL, "512 columns; the limit is 500. Use fewer terms"),
        (":".join(f"C({flag})" for flag in FLAGS), SMALL, "the limit is 500"),
        ("bs(age, df=100000)", SMALL, "100,000 columns; the limit is 500"),
    ],
    ids=["levels", "stars", "power", "just past", "colons", "spline"],
)
def test_design_width(terms, data, message):
    assert_refused(message, br.adjust, f"y ~ {terms}", data)


def test_design_entries():
    biases = [br.Selection(0.5), *(br.PredictiveValues(v, 0.9, 0.9) for v in ("x", "y"))]
    formula = "y ~ x + age + C(clinic // 3)"
    with pytest.warns(br.BiasregWarning, match="leaves out"):
        assert_refused("400,000 rows by 302 columns.*group", br.adjust, formula, LARGE, biases)


@pytest.mark.parametrize(
    "count, message", [(14, "expand the data to"), (7, "on the expanded data")]
)
def test_many_corrections(count, message):
    biases = [br.Misclassification(flag, 0.9, 0.9) for flag in FLAGS[:count]]
    assert_refused(message, br.adjust, f"y ~ age + {'+'.join(FLAGS[:count])}", LARGE, biases)


def test_stored_replicates():
    assert_refused("Lower nboot", br.adjust, "y ~ x", SMALL, nboot=10**9)


def test_a_spline_over_too_many_people():
    data = SMALL.assign(n=10**6)
    assert_refused("Compute it as a column", br.adjust, "y ~ bs(age, df=4)", data, counts="n")
    assert br.adjust("y ~ log(age)", data, counts="n", nboot=0).nobs == 2 * 10**8
