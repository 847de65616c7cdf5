"""Any index, any column names, and any library's frames."""

import unicodedata

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import biasreg as br
from tests.data_layer import study as s
from tests.data_layer.study import assert_same, clean, run, study


def arrow(data):
    return pa.Table.from_pandas(data, preserve_index=False)


def typed(data):
    return s.changing(s.BINARY, lambda v: v.astype("boolean"))(data).astype({"site": "category"})


FRAMES = {
    "duplicated and shuffled": lambda d: d.set_axis(d.index % 3).sample(frac=1, random_state=1),
    "multi-level": lambda d: d.set_index(["site", "stage"], drop=False),
    "polars": lambda d: pl.DataFrame(d.to_dict("list")),  # with NaN, which is not polars' null
    "polars with nulls": lambda d: pl.from_arrow(arrow(typed(d))),
    "pyarrow": lambda d: arrow(typed(d)),
    "arrow dtypes": lambda d: arrow(typed(d)).to_pandas(types_mapper=pd.ArrowDtype),
    "padded headers": lambda d: d.rename(columns=lambda name: f"\ufeff {name}\xa0"),
    "bytes as headers": lambda d: d.rename(columns=str.encode),
}


@pytest.mark.parametrize("entry, kind", [*s.spread(FRAMES), *((e, "polars") for e in s.FRAMES)])
def test_kinds_of_frame(entry, kind):
    assert_same(run(entry, FRAMES[kind]), clean(entry))


def test_results_by_row_keep_the_callers_index_and_order():
    order = np.random.default_rng(1).permutation(400)
    shuffled = study().iloc[order].set_axis(pd.MultiIndex.from_arrays([order % 2, order % 3]))
    fits = [s.ipwm_fit(change, s.Names()) for change in (s.unchanged, lambda _: shuffled)]
    regression = br.adjust("case ~ age + site", shuffled, nboot=0)
    for plain, found in [
        (fits[0].weights, fits[1].weights),
        (fits[0].predict(study()), fits[1].predict(shuffled)),
        (regression.predict(study()), regression.naive.fittedvalues),
        (regression.predict(study()), regression.predict(shuffled)),
    ]:
        assert found.index.equals(shuffled.index)
        np.testing.assert_allclose(found, plain.to_numpy()[order])


def test_the_rows_order_does_not_change_a_bootstrap():
    fits = [
        br.adjust("case ~ smoker + site", data, nboot=20, random_state=1)
        for data in (study(), study()[::-1], FRAMES["polars"](study()))
    ]
    assert fits[0].replicates.equals(fits[1].replicates)
    assert fits[0].replicates.equals(fits[2].replicates)


def test_weights_whose_index_differs_are_refused():
    with pytest.raises(br.DataError, match="index differs"):
        br.adjust("case ~ smoker", study()[::-1], weights=study()["years"])


NAMES = {
    "spaces": {"case": "is case", "true_smoker": "mother's habit", "age": "age (y)", "site": "a+b"},
    "dots": {"case": "case.1", "true_smoker": "smoker.true", "age": "np.age", "site": "site.id"},
    "accents": {"case": "décès", "age": "âge", "site": "地域", "smoker": "µ"},
    "decomposed": {"case": unicodedata.normalize("NFD", "décès"), "age": "a\u0302ge"},
    "patsy's": {"male": "C", "age": "I", "smoker": "Q", "case": "weight", "true_smoker": "row"},
    "Python's": {"male": "class", "age": "lambda", "site": "pd", "smoker": "log", "case": "np"},
}


@pytest.mark.parametrize("entry, kind", [*s.spread(NAMES), (s.estimators, "Python's")])
def test_column_names(entry, kind):
    found = run(entry, **NAMES[kind])
    np.testing.assert_allclose(found, clean(entry), rtol=1e-6, atol=1e-8)
    if "age" in clean(entry):
        assert NAMES[kind]["age"] in found


def test_columns_called_weight_and_row_survive_expansion():
    data = study().rename(columns={"age": "weight", "stage": "row"})
    bias = br.Misclassification("smoker", 0.9, 0.9)
    copies = br.adjust("case ~ smoker + weight + row", data, [bias], nboot=0).expanded()
    np.testing.assert_array_equal(
        copies[["weight", "row"]], data.loc[copies["_row"], ["weight", "row"]]
    )


@pytest.mark.parametrize("header", ["TRUE_SMOKER", "True Smoker", "true.smoker"])
def test_validated_values_under_another_header_are_not_silently_ignored(header):
    with pytest.warns(br.BiasregWarning, match=f"no column 'true_smoker'.*'{header}'"):
        run(s.adjust, lambda data: data.rename(columns={"true_smoker": header}))


def test_a_validation_frame_whose_counts_differ_in_case():
    bias = br.Misclassification(
        "true_smoker", measured="smoker", validation=s.outside().assign(N=9)
    )
    with pytest.warns(br.BiasregWarning, match="no column 'n' in the validation.*'N'"):
        br.adjust("case ~ true_smoker", study().assign(n=1), [bias], counts="n", nboot=0)


@pytest.mark.parametrize(
    "change, cause",
    [
        (lambda d: d.to_numpy(), "must be a data frame"),
        (lambda d: FRAMES["polars"](d).lazy(), "collect lazy frames"),
        (lambda d: d.iloc[:0], "no rows"),
        (lambda d: d.set_index("case"), "reset_index"),
        (lambda d: d.rename(columns=str.upper), "Did you mean 'CASE'"),
        (lambda d: d.rename(columns={"male": "case"}), "several columns named 'case'"),
        (lambda d: arrow(d).rename_columns(["case"] * d.shape[1]), "repeats a column's name"),
        (lambda d: pd.concat({"wave 1": d}, axis=1), "one header row"),
        (lambda d: d.assign(smoker=None), "No row of data is complete.*'smoker'"),
    ],
)
def test_frames_that_cannot_be_used(change, cause):
    with pytest.raises(br.BiasregError, match=cause):
        br.adjust("case ~ smoker", change(study()))


def test_the_callers_frame_is_left_alone():
    def spoil(values):
        values += 1
        return values

    data = study().assign(age=lambda d: d["age"].where(d.index > 0, 5e-79))
    before = data.copy()
    br.adjust("case ~ spoil(age) + site", data, offset=np.zeros(400), nboot=0).predict(
        data, offset=np.zeros(400)
    )
    pd.testing.assert_frame_equal(data, before, check_exact=True)
