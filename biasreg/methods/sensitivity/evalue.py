"""E-values.

A confounder whose risk ratios with the exposure and the outcome are both at most E can multiply a
risk ratio by at most E²/(2·E − 1). Setting that to RR gives E = RR + √(RR·(RR − 1)).

References
----------
VanderWeele TJ, Ding P (2017). Sensitivity analysis in observational research: introducing the
E-value. Annals of Internal Medicine 167, 268-274.
"""

from __future__ import annotations

import numbers
from typing import Any

import numpy as np
import pandas as pd

from biasreg.errors import SpecificationError, choice
from biasreg.results.base import NO_COEFFICIENTS, Result, view_of
from biasreg.results.plots.scale import find_term
from biasreg.uncertainty.options import flag

_MEASURES = ("risk_ratio", "rate_ratio", "odds_ratio", "hazard_ratio", "standardized_difference")
_LOG_RATIO_PER_SD = 0.91


def evalue(
    estimate: float | Result,
    lower: float | None = None,
    upper: float | None = None,
    measure: str = "risk_ratio",
    *,
    rare: bool = False,
    null: float | None = None,
    term: str | None = None,
) -> pd.Series:
    """How strong an unmeasured confounder would have to be to explain a ratio away.

    The E-value of VanderWeele and Ding (2017) is the least risk ratio that a confounder needs with
    both the exposure and the outcome: ``RR + sqrt(RR * (RR - 1))``, after inverting a ratio
    below 1. For another `null`, RR is the estimate's risk ratio over that of the null.

    Parameters
    ----------
    estimate : float or Result
        The ratio (not its log), or the standardised difference. A result gives its own ratio,
        limits and measure.
    lower, upper : float, optional
        Its interval's limits. Only the one nearer to the null is needed.
    measure : {"risk_ratio", "rate_ratio", "odds_ratio", "hazard_ratio", "standardized_difference"}
        Unless the outcome is `rare`, an odds ratio is first taken to the risk ratio ``sqrt(OR)``,
        and a hazard ratio to ``(1 - 0.5**sqrt(HR)) / (1 - 0.5**sqrt(1 / HR))``. A difference d of
        means, in standard deviations of the outcome, is taken to ``exp(0.91 * d)``.
    rare : bool, default False
        Whether the risk is low enough (under about 15%) for those to stand as risk ratios.
    null : float, optional
        The true value to which the estimate is to be moved, on the estimate's own scale. By default
        that of no effect: 1, or 0 for a difference.
    term : str, optional
        Which of a result's estimates. By default its risk ratio, or else the formula's first term.

    Returns
    -------
    pandas.Series
        The E-value of the `estimate`, and of the `limit` nearer to the null: that is 1 if the
        interval holds the null, and NaN if the limit was not given.

    References
    ----------
    VanderWeele TJ, Ding P (2017). Sensitivity analysis in observational research: introducing the
    E-value. Annals of Internal Medicine 167, 268-274.

    Examples
    --------
    >>> import biasreg as br
    >>> br.evalue(3.9, 1.8, 8.7).round(2).to_dict()
    {'estimate': 7.26, 'limit': 3.0}
    >>> br.evalue(1.8, 1.4, 2.3, null=1.2).round(2).to_dict()
    {'estimate': 2.37, 'limit': 1.61}
    >>> br.evalue(0.4, 0.204, 0.596, measure="standardized_difference").round(2).to_dict()
    {'estimate': 2.23, 'limit': 1.7}
    >>> fit = br.adjust("Y ~ X + C", br.datasets.smoking(), counts="n", interval="sandwich")
    >>> br.evalue(fit, term="X", rare=True).round(1).to_dict()
    {'estimate': 16.1, 'limit': 11.6}
    """
    estimate, lower, upper, measure = stated_or_read(estimate, lower, upper, measure, term)
    measure, rare = choice(measure, "measure", _MEASURES), flag(rare, "rare")
    is_ratio = measure != "standardized_difference"
    if rare and not is_ratio:
        raise SpecificationError("rare is for a binary outcome, not for a difference. Drop it.")
    target = float(is_ratio) if null is None else null
    # A result without an interval has NaN for its limits.
    lower, upper = (None if isinstance(v, float) and np.isnan(v) else v for v in (lower, upper))
    given = {"estimate": estimate, "lower": lower, "upper": upper}
    for name, value in {**given, "null": target}.items():
        _check(name, value, is_ratio)
    if (lower is not None and lower > estimate) or (upper is not None and upper < estimate):
        raise SpecificationError(f"The limits must hold the estimate, but they are {given}.")

    def strength(value: float) -> float:
        low, high = sorted((value, target))
        ratio = max(_risk_ratio(high, measure, rare) / _risk_ratio(low, measure, rare), 1.0)
        return float(ratio + np.sqrt(ratio) * np.sqrt(ratio - 1))

    near = lower if estimate > target else upper
    if estimate == target or (near is not None and (near - target) * (estimate - target) <= 0):
        near = target
    limit = np.nan if near is None else strength(near)
    return pd.Series({"estimate": strength(estimate), "limit": limit}, name="evalue")


def measure_of(fit: Result, place: int) -> str | None:
    """That of one of a result's estimates, or None if it is no ratio."""
    view = view_of(fit)
    name = view.inference.names[place]
    if not view.is_log_ratio[place] or name == "Intercept":
        return None
    measure = name.removeprefix("log_")
    if view.report.ratio is not None:
        measure = view.report.ratio.lower().replace(" ratios", "_ratio")
    return measure if measure in _MEASURES else "risk_ratio"  # as for a ratio of means


def stated_or_read(
    estimate: Any, lower: Any, upper: Any, measure: str, term: Any
) -> tuple[float, Any, Any, str]:
    """The estimate, its limits and its measure: as they were given, or from a result."""
    if not isinstance(estimate, Result):
        if term is not None:
            raise SpecificationError(
                "term= chooses among a result's estimates. With numbers, drop it."
            )
        return estimate, lower, upper, measure
    view = view_of(estimate)
    if not (names := list(view.inference.names)):
        raise SpecificationError(NO_COEFFICIENTS)
    if term is None and view.report.ratio is None:
        ratios = [name for name, is_ratio in zip(names, view.is_log_ratio, strict=True) if is_ratio]
        term = "log_risk_ratio" if "log_risk_ratio" in ratios else next(iter(ratios), None)
    place = find_term(term, names, view.formula)
    if (own := measure_of(estimate, place)) is None:
        raise SpecificationError(
            f"{names[place]!r} is no ratio, so it has no E-value as it stands. For a binary "
            "outcome use the risk ratio of marginal(). For a difference of means, divide it and "
            "its limits by the outcome's standard deviation, and pass "
            'measure="standardized_difference".'
        )
    if lower is not None or upper is not None or measure not in ("risk_ratio", own):
        raise SpecificationError(
            "A result has its own limits and measure, so leave those out. Name its estimate with "
            'term=, as in br.evalue(fit, term="X").'
        )
    row = estimate.to_frame(exponentiate=True).iloc[place]
    return float(row["estimate"]), float(row["conf_low"]), float(row["conf_high"]), own


def _check(name: str, value: Any, is_ratio: bool) -> None:
    is_limit, least = name in ("lower", "upper"), 0 if is_ratio else -np.inf
    if value is None and is_limit:
        return
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if number and (float(value) >= least if is_limit else least < float(value) < np.inf):
        return
    shown = value if isinstance(value, numbers.Real) else f"a {type(value).__name__}"
    if not is_ratio:
        raise SpecificationError(f"{name} must be a number of standard deviations, not {shown}.")
    raise SpecificationError(
        f"{name} must be a ratio above 0 (not its logarithm), not {shown}. For a result, pass "
        "the result itself."
    )


def _risk_ratio(value: float, measure: str, rare: bool) -> float:
    if measure == "standardized_difference":
        return float(np.exp(_LOG_RATIO_PER_SD * value))
    if measure == "odds_ratio" and not rare:
        return float(np.sqrt(value))
    if measure == "hazard_ratio" and not rare:
        return float(np.expm1(np.log(0.5) * value**0.5) / np.expm1(np.log(0.5) * value**-0.5))
    return float(value)
