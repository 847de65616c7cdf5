"""R's spellings mean what they mean in R, and no slip changes a model silently."""

import math
import pickle
from unittest import mock

import cloudpickle
import joblib
import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.model_selection import cross_val_score

import biasreg as br
from biasreg.data import limits
from biasreg.data.columns import read_column
from biasreg.data.formula.design import Design
from biasreg.data.formula.expression import People
from biasreg.data.formula.parsing import parse
from biasreg.data.rows import Rows
from tests.data_layer import study as s
from tests.data_layer.study import assert_same, study

DATA = study()
age, stage, site, years, male = (DATA[name] for name in ("age", "stage", "site", "years", "male"))
WORDED = DATA.assign(male=male.map({0: "No", 1: "Yes"}))


def assert_fits_like(fit, *columns):
    """The slopes are those that statsmodels finds for columns computed by hand."""
    design = np.column_stack([np.ones(len(DATA)), *columns]).astype(float)
    expected = sm.Logit(DATA["case"].to_numpy(), design).fit(disp=0)
    np.testing.assert_allclose(fit.params, expected.params, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(fit.predict(WORDED[5:8]), expected.predict(design[5:8]), rtol=1e-6)


SPELLINGS = {
    "age + I(age^2)": [age, age**2],
    "I(-stage^2) + I(2^-years)": [-(stage**2), 0.5**years],
    "(age + male)^2": [age, male, age * male],
    "age*male - age:male": [age, male],
    "factor(stage)": [stage == 2, stage == 3],
    "as.factor(stage)": [stage == 2, stage == 3],
    "factor(stage, levels = c(3, 1, 2))": [stage == 1, stage == 2],
    "relevel(factor(site), ref = 'north')": [site == "east", site == "süd"],
    "C(male, Treatment('Yes'))": [male == 0],
    "log(age) + exp(stage) + sqrt(years)": [np.log(age), np.exp(stage), years**0.5],
    "log(age, 2) + log10(years)": [np.log2(age), np.log10(years)],
    "`age` + Q('years')": [age, years],
    "I(age > 50 & male == 1)": [(age > 50) & (male == 1)],
    "I(male & age > 50 | stage == 1)": [(male == 1) & (age > 50) | (stage == 1)],
    "I(!male && !(age > 50))": [(male == 0) & (age <= 50)],
    "I((age > 50) + (stage > 1))": [1 * (age > 50) + 1 * (stage > 1)],
    "I(30 <= age < 60)": [(age >= 30) & (age < 60)],
    "I(site %in% c('east', 'süd'))": [site != "north"],
    "I(!stage %in% c(1, 2))": [stage == 3],
    "I(age %/% 10) + I(stage %% 2)": [age // 10, stage % 2],
    "I(male == 'Yes') + I(site != 'east')": [male, site != "east"],
    "I(male == TRUE)": [male],
    "ifelse(site == 'east', age, 0)": [age * (site == "east")],
    "pmin(age, 60)": [age.clip(upper=60)],
    "as.numeric(age > 50) + as.integer(years)": [age > 50, years.astype(int)],
    "as.numeric(factor(stage))": [stage],
    "cut(age, c(0, 40, 60, Inf))": [(age > 40) & (age <= 60), age > 60],
    "cut(stage, c(1, 2, 3), include.lowest = TRUE)": [stage == 3],
    "cut(stage, c(1, 2, 3), include.lowest = TRUE, right = FALSE)": [stage >= 2],
    "cut(age, quantile(age, c(0, 0.5, 1)), include.lowest = TRUE)": [age > age.median()],
    "I((age - mean(age)) / sd(age))": [(age - age.mean()) / age.std()],
    "I(age - age.min())": [age - age.min()],
    "site.map({'east': 0, 'north': 1, 'süd': 5})": [1 * (site == "north") + 5 * (site == "süd")],
    "site.str.startswith('n')": [site == "north"],
    "pd.qcut(age, 2)": [age > age.median()],
    "age.groupby(site).transform('mean')": [age.groupby(site).transform("mean")],
    "\n  age +\n  years": [age, years],
}


@pytest.mark.parametrize("terms", SPELLINGS)
def test_spellings(terms):
    assert_fits_like(br.adjust(f"case ~ {terms}", WORDED, nboot=0), *SPELLINGS[terms])


@pytest.mark.parametrize(
    "terms",
    [
        "C(site) * age + C(stage):male",
        "0 + site:C(stage)",
        "site / age",
        "C(site, Sum) + C(stage, Poly)",
        "C(site, Treatment('north')) + I((age > 50) & (male == 1))",
        "bs(age, df=4) + center(years) + standardize(stage) + np.log(years)",
        "cr(age, df=3, constraints='center')",
    ],
)
def test_patsys_own_spellings_are_unchanged(terms):
    expected = smf.logit(f"case ~ {terms}", DATA).fit(disp=0)
    fit = pickle.loads(pickle.dumps(br.adjust(f"case ~ {terms}", DATA, nboot=0)))
    pd.testing.assert_series_equal(fit.params, expected.params, check_names=False, rtol=1e-6)
    np.testing.assert_allclose(fit.predict(DATA[:2]), expected.predict(DATA[:2]), rtol=1e-6)


FACTORS = st.sampled_from(["site", "C(stage)", "C(male, Sum)", "age", "years"])
TERMS = st.lists(FACTORS, min_size=1, max_size=3, unique=True).map(":".join)


@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(st.sampled_from("01"), st.lists(TERMS, min_size=1, max_size=4))
def test_any_design_is_patsys_and_its_width_is_foreseen(intercept, terms):
    text = " + ".join([intercept, *terms])
    expected = patsy.dmatrix(text, DATA)
    rows = Rows({name: read_column(DATA[name], name) for name in DATA}, len(DATA))
    arguments = parse(text, list(DATA), response=False).terms, rows, People(rows, np.ones(400), {})
    with mock.patch.object(limits, "MOST_COLUMNS", expected.shape[1]):
        design = Design(*arguments, "it")
    assert design.names == expected.design_info.column_names
    np.testing.assert_allclose(design.matrix(rows), expected)
    with (
        mock.patch.object(limits, "MOST_COLUMNS", expected.shape[1] - 1),
        pytest.raises(br.SpecificationError, match="the limit is"),
    ):
        Design(*arguments, "it")


def test_spellings_in_every_kind_of_formula():
    def results(terms, data):
        rest = f"case + {terms}"
        validation = data.dropna()
        joint = [f"true_smoker ~ smoker + {rest}", f"smoker ~ {rest}", f"case ~ {terms}"]
        roles = {"outcome_true": "case", "exposure_true": "true_smoker", "exposure_mis": "smoker"}
        found = [br.ipwm(joint, data, nboot=0, **roles).params]
        for bias in [
            br.Misclassification("smoker", 0.9, 0.9, model=rest),
            br.PredictiveModel(joint[0], validation=validation, measured="smoker"),
            br.SelectionModel(f"chosen ~ {rest}", validation=validation),
        ]:
            exposure = "true_smoker" if isinstance(bias, br.PredictiveModel) else "smoker"
            main = data.drop(columns="chosen")
            found.append(br.adjust(f"case ~ {exposure}", main, [bias], nboot=0).params)
        return pd.concat(found)

    by_hand = DATA.assign(square=age**2, root=years**0.5)
    found = results("I(age^2) + as.factor(stage) + sqrt(years)", DATA)
    assert_same(found, results("square + C(stage) + root", by_hand))


def test_coefficients_may_be_named_as_r_prints_them():
    def fit(names):
        coef = dict(zip(names, [0.2, 1e-4, 0.3, 0.5], strict=True))
        bias = br.SelectionModel(
            "S ~ I(age^2) + factor(male) * case - factor(male):case", coef=coef
        )
        return br.adjust("case ~ smoker", DATA, [bias], nboot=0).params

    found = fit(["(Intercept)", "I(age^2)", "factor(male)[T.1]", "case"])
    assert_same(found, fit(["Intercept", "I(age ** 2)", "C(male)[T.1]", "case"]))


@pytest.mark.parametrize(
    "formula, offset",
    [
        ("stage ~ male + offset(log(years))", None),
        ("stage ~ offset(log(years) / 2) + male", "log(sqrt(years))"),
        ("stage ~ male", np.log(years)),
    ],
)
def test_offsets(formula, offset):
    expected = smf.poisson("stage ~ male", DATA, exposure=years).fit(disp=0).params
    found = br.adjust(formula, DATA, family="poisson", offset=offset, nboot=0).params
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_functions_work_beside_columns_of_their_names():
    data = DATA.rename(columns={"male": "C", "age": "I", "years": "log", "smoker": "pd"})
    fit = br.adjust(
        "case ~ C(site) + pd.cut(I, [0, 50, 99]) + C + I(I^2) + log(log)", data, nboot=0
    )
    plain = "case ~ site + I(age > 50) + male + I(age^2) + log(years)"
    np.testing.assert_allclose(fit.params, br.adjust(plain, DATA, nboot=0).params)


@pytest.mark.parametrize(
    "terms, message",
    [
        ("age + age^2", r"write I\(age\^2\)"),
        ("age^2 + I((years - 1)^2)", r"write I\(age\^2\)"),
        ("log(age)^2", r"write I\(log\(age\)\^2\)"),
        ("age + age*age", "age is crossed with itself"),
        ("male + age - years", r"minus removes years.*I\(a - b\)"),
        ("male + (1 | site)", "no random effects.*cluster="),
        ("male|age", r"write a\*b"),
        ("i.site", r"C\(site\)"),
        ("male##age", r"a:b or a\*b"),
        ("data$age", r"without the frame and \$"),
        ("age at entry", "backticks"),
        ("log(age", "Cannot read"),
        ("male %in% site", "write a/b"),
        ("rcs(age, 4)", r"ns\(x, knots="),
        ("is.na(age)", "make the indicator a column"),
        ("as.numeric(site)", "give them scores"),
        ("log(site)", "'site' holds categories"),
        ("log(male)", "infinite or undefined"),
        ("cut(age, c(30, 50, 70))", "outside the bins"),
        ("np.cumsum(age)", "order of the rows"),
        ("I(age == 'old')", "holds numbers"),
        ("C(site, Treatment('nroth'))", "Did you mean 'north'"),
        ("offset(years):male", "interaction"),
        ("agee", "Did you mean 'age'"),
        ("log(Years)", "Did you mean 'years'"),
        ("sqr(age)", "Did you mean 'sqrt'"),
        (
            "age + male + years + I(age - 2 * male)",
            r"'age', 'male', 'I\(age - 2 \* male\)' are col",
        ),
    ],
)
def test_slips_are_named(terms, message):
    with pytest.raises(br.BiasregError, match=message):
        br.adjust(f"case ~ {terms}", DATA)


def test_a_mistyped_level_gets_a_suggestion():
    with pytest.raises(br.BiasregWarning, match="no level of 'site'. Did you mean 'north'"):
        br.adjust("case ~ I(site == 'North')", DATA)


@pytest.mark.parametrize("entry", s.WITH_COVARIATES)
def test_a_missing_column_gets_a_suggestion(entry):
    with pytest.raises(br.SpecificationError, match="'age'.*Did you mean 'Age'"):
        s.run(entry, lambda data: data.rename(columns={"age": "Age"}))


def test_collinear_terms_are_named_in_other_models():
    data = DATA.assign(female=1 - male)
    joint = [s.spelled(text, {}) + " + female" for text in s.JOINT]
    bias = br.Misclassification("smoker", 0.9, 0.9, model="case + male + female")
    for call in (lambda: br.ipwm(joint, data), lambda: br.adjust("case ~ smoker", data, [bias])):
        with pytest.raises(br.SpecificationError, match="'male', 'female' are collinear"):
            call()


@pytest.mark.parametrize(
    "term", ["stagee", "log(stagee)", "I(male * stagee)", "pmax(male, stagee)"]
)
@pytest.mark.parametrize("kind", [pd.Series, np.array, list])
def test_a_callers_vector_is_never_a_column(term, kind):
    table = DATA.groupby(["case", "male", "stage"]).size().reset_index(name="n")
    stagee = kind(table["stage"])  # noqa: F841
    with pytest.raises(br.SpecificationError, match="needs the column 'stagee'"):
        br.adjust(f"case ~ {term}", table, counts="n")


def test_a_callers_constant_that_looks_like_a_column():
    Years = 3  # noqa: F841
    with pytest.warns(br.BiasregWarning, match="Years is your variable.*column 'years'"):
        br.adjust("case ~ I(age / Years)", DATA, nboot=0)


def test_the_callers_constants_and_functions():
    def mens_age(sex, age):
        return np.where(sex == "Yes", age, 0)

    log, age, cutoff, wanted = math.log, "not the column", 50, ["east"]  # noqa: F841
    terms = "I(age > cutoff) + I(site %in% wanted) + mens_age(male, age) + log(years)"
    fit = br.adjust(f"case ~ {terms}", WORDED, nboot=0)
    wanted.append("north")
    assert_fits_like(fit, DATA["age"] > 50, site == "east", DATA["age"] * male, np.log(years))


@pytest.mark.parametrize(
    "learn", [lambda x: x - x.min(), lambda x: x / x.max(), lambda x: x.rank()]
)
def test_a_callers_function_of_the_whole_sample(learn):
    fit = br.adjust("case ~ learn(age)", DATA, nboot=0)
    assert_fits_like(fit, learn(age))
    with pytest.raises(br.DataError, match="depends on the whole sample"):
        fit.predict(pd.DataFrame({"age": [33.333]}))


def test_transforms_learn_from_people_not_patterns():
    table = DATA.groupby(["case", "years"]).size().reset_index(name="n")
    formula = "case ~ bs(years, df=4) + I(years > median(years))"
    found = br.adjust(formula, table, counts="n", nboot=0)
    assert_same(found.params, br.adjust(formula, DATA, nboot=0).params)


class PicklingBackend(joblib.parallel.ThreadingBackend):
    """Workers that get their tasks as processes do, but take no seconds to start."""

    uses_threads = False
    tasks = 0

    def submit(self, func, callback=None):
        self.tasks += 1
        return self._get_pool().apply_async(
            pickle.loads(cloudpickle.dumps(func)), callback=callback, error_callback=callback
        )

    apply_async = submit  # its name before joblib 1.5


def test_the_callers_functions_reach_workers():
    def decades(x):
        return np.floor(x / 10)

    formula, options = "case ~ decades(age) + years", {"nboot": 1400, "random_state": 1}
    model = br.BiasAdjustedClassifier(formula, nboot=0)
    with joblib.parallel_config(backend=(backend := PicklingBackend())):
        found = br.adjust(formula, DATA, n_jobs=2, **options)
        scores = cross_val_score(model, DATA, DATA["case"], cv=2, n_jobs=2, error_score="raise")
    assert backend.tasks >= 4
    assert found.replicates.equals(br.adjust(formula, DATA, **options).replicates)
    assert list(scores) == list(cross_val_score(model, DATA, DATA["case"], cv=2))


def test_a_result_does_not_carry_the_callers_frames():
    df = DATA.assign(patient="confidential")
    fit = br.ipwm(
        [s.spelled(text, {"age": "x"}).replace("x", "bs(age, df=3)") for text in s.JOINT],
        df,
        nboot=0,
    )
    assert b"confidential" not in pickle.dumps(fit)


def test_names_and_values_are_never_evaluated_and_are_escaped():
    called = []

    def trap():
        called.append(True)

    name, level = "<b>'+trap()+'\")", "<i>'+trap()+'"
    data = DATA.assign(**{name: site.replace("north", level)})
    bias = br.Misclassification("smoker", {level: 0.9, "east": 0.9, "süd": 0.95}, 0.9, by=name)
    joint = [s.spelled(text, {"site": name}) for text in s.JOINT]
    for fit in (
        br.adjust(f"case ~ smoker + `{name}`", data, [bias], nboot=0),
        br.ipwm(joint, data, nboot=0),
    ):
        html = fit._repr_html_()
        assert "&lt;b&gt;" in html
        assert "<b>'" not in html and "<b>&" not in html and "<i>" not in html
        assert fit.predict(data.dropna()).notna().all()
    assert not called


def test_a_function_that_is_no_contrast_is_refused_by_name():
    with pytest.raises(br.SpecificationError, match=r"second argument of C\(\)"):
        br.adjust("Y ~ X + C(C, max)", br.datasets.smoking(), counts="n", nboot=0)
