"""The study saved as people and their programs save it, and read back with plain pandas."""

import io

import numpy as np
import pandas as pd
import pytest

import biasreg as br
from tests.data_layer import study as s
from tests.data_layer.study import assert_same, changing, clean, run


def worded(data, no="No", yes="Yes"):
    return changing(s.BINARY, lambda v: v.map({0: no, 1: yes}))(data)


def csv(prepare=s.unchanged, edit=s.unchanged, encoding="utf-8", **options):
    def change(data):
        text = edit(prepare(data).to_csv(**{"index": False, **options}))
        return pd.read_csv(io.BytesIO(text.encode(encoding)))

    return change


def excel(data):
    """Cells of mixed types, as typing leaves them."""
    mixed = worded(data, False, True).astype(object)
    mixed.iloc[::2] = worded(data, "no", "Yes ").iloc[::2]
    mixed.to_excel(file := io.BytesIO(), index=False)
    return pd.read_excel(file)


def stata(**options):
    def change(data):
        labels = {name: {0: "No", 1: "Yes"} for name in s.BINARY}
        stored = data.astype({"age": "float32", "male": "int8"})
        stored.columns = [{"case": "event"}.get(name, name) for name in stored]  # a reserved word
        labels["event"] = labels.pop("case")
        labels = {name: label for name, label in labels.items() if name in stored}
        stored.to_stata(file := io.BytesIO(), value_labels=labels, version=118)
        file.seek(0)
        return pd.read_stata(file, **options).rename(columns={"event": "case"})

    return change


def sas(data):
    """What read_sas gives: padded bytes, floats only, and a transport file's inexact zero."""
    text = worded(data, "N", "Y")[["true_smoker", "case", "site"]].fillna("")
    floats = data.drop(columns=text.columns).astype(float).replace(0.0, 5.397605346934028e-79)
    return floats.join(text.map(lambda value: value.encode("latin-1").ljust(6)))


SAME = {
    "R's write.csv": csv(lambda d: worded(d, "FALSE", "TRUE"), na_rep="NA", index=True, quoting=2),
    "Excel's CSV": csv(worded, encoding="utf-8-sig", lineterminator="\r\n"),
    "spaces after commas": csv(worded, lambda text: text.replace(",", ", ")),
    "Excel": excel,
    "Stata with labels": stata(),
    "Stata without": stata(convert_categoricals=False),
    "Stata's missing codes": stata(convert_categoricals=False, convert_missing=True),
    "SAS": sas,
}
REFUSED = {
    "semicolons": (csv(sep=";"), "sep="),
    "a sep= line": (csv(edit=lambda text: "sep=,\n" + text), "skiprows=1"),
    "a title": (csv(edit=lambda text: "Cohort 2020" + "," * 9 + "\n" + text), "skiprows="),
    "decimal commas": (csv(decimal=","), r"'\d+,\d+'"),
    "SAS's dots": (csv(na_rep="."), r"'\.'"),
    "999 for missing": (csv(na_rep="999"), "999"),
    "a row of totals": (csv(edit=lambda text: text + "190,190,190,190,200,2e4,Total\n"), "190"),
}


@pytest.mark.parametrize("kind", SAME)
def test_files_that_give_the_same_result(kind):
    saved = SAME[kind](s.study())
    for entry in (s.ipwm, s.adjust):
        assert_same(run(entry, lambda _: saved), clean(entry))


@pytest.mark.parametrize("entry", [s.ipwm, s.adjust])
@pytest.mark.parametrize("kind", REFUSED)
def test_files_that_get_a_message(entry, kind):
    change, cause = REFUSED[kind]
    with pytest.raises((br.BiasregError, br.BiasregWarning), match=cause):
        run(entry, change)


def test_empty_rows_at_the_end_are_counted():
    with pytest.warns(br.BiasregWarning, match="3 of 403 rows"):
        found = run(s.ipwm, csv(edit=lambda text: text + ("," * 9 + "\n") * 3))
    assert_same(found, clean(s.ipwm))


def test_bayes_reads_frames_like_the_rest():
    data = worded(s.study()).rename(columns={"male": "C"})
    with pytest.raises(br.DataError, match="'case'.*Recode"):
        br.bayes("case ~ smoker + C", data.assign(case=s.study()["case"] + 1))
    with pytest.raises(br.DataError, match="'age'.*arrived as text"):
        br.bayes("case ~ factor(site) + I(age^2)", data.assign(age=np.resize(["1,5", "2,5"], 400)))
