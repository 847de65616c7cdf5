"""Thin validation data, the order of the biases, and each source of error rates."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import biasreg as br
from benchmarks import validation_designs as designs
from benchmarks.evidence.calls import Case


def _short_bayes(interval, **arguments):
    return br.bayes(**arguments, chains=1, warmup=200, ndraws=300)


FEW = Case("Outside validation, often no false positive", designs.no_false_positives)
OWN = Case("Few errors among your own rows", designs.few_errors_in_own_rows)
WAVES = Case("Two planned waves", designs.two_planned_waves)
MISSED = Case("Few missed cases, reviewed in 20 sites", designs.few_missed_cases_in_sites)
REPEATS = Case("Repeats in random controls", designs.repeats_in_random_controls, 0.6)
TABLE = Case(
    "Few errors, a table",
    designs.few_errors_for_a_table,
    term="log_odds_ratio",
    method=br.adjust_table,
)
CASES = {
    "few": FEW,
    "few_resampled": replace(FEW, interval="bootstrap"),
    "own": OWN,
    "own_resampled": replace(OWN, interval="bootstrap"),
    "levels": Case("Few errors, three levels", designs.few_errors_in_three_levels, term="x[T.c]"),
    "table": replace(TABLE, interval="bootstrap"),
    "frame": Case("A selection frame with the recorded exposure", designs.selection_frame),
    "cases": Case(
        "Cases sampled as recorded, listed last",
        designs.cases_sampled_as_recorded,
        cause="order is wrong",
    ),
    "column": Case(
        "Sampled on the recorded exposure, listed last",
        designs.sampled_on_the_recorded_exposure,
        cause="against the order",
    ),
    "waves": WAVES,
    "waves_resampled": replace(WAVES, interval="bootstrap"),
    "missed": MISSED,
    "missed_resampled": replace(MISSED, interval="bootstrap"),
    "positives": Case(
        "Only recorded cases reviewed, no rate given",
        designs.only_recorded_cases_reviewed,
        cause="barely identify",
    ),
    "clinics": Case(
        "Five of sixty clinics validated", designs.five_clinics_validated, 0.7, cause="only 5 of"
    ),
    "marker": Case(
        "Case-cohort, a skewed marker",
        designs.case_cohort_with_a_skewed_marker,
        0.4,
        cause="leverage",
    ),
    "blank": Case("A stand-in that is often blank", designs.stand_in_often_blank),
    "bayes": Case(
        "`bayes`, an exposure that levels off",
        designs.exposure_that_levels_off,
        cause="does not fit",
        method=_short_bayes,
    ),
    "repeats": REPEATS,
    "repeats_resampled": replace(REPEATS, interval="bootstrap"),
    "ppv": Case("A sensitivity and a published PPV", designs.published_ppv),
    "review": Case("A sensitivity and your own review", designs.own_review),
    "columns": Case("Rates for each person", designs.rates_for_each_person),
    "smooth": Case("`error_model`, your own rows", designs.smooth_rates),
    "smooth_outside": Case(
        "`error_model`, outside data", partial(designs.smooth_rates, outside=True)
    ),
}
