"""E-values."""

from __future__ import annotations

import numbers

import numpy as np
import pandas as pd

from biasreg.errors import SpecificationError
from biasreg.uncertainty.options import choice, flag

_MEASURES = ("risk_ratio", "rate_ratio", "odds_ratio", "hazard_ratio")


def evalue(
    estimate: float,
    lower: float | None = None,
    upper: float | None = None,
    measure: str = "risk_ratio",
    *,
    rare: bool = False,
) -> pd.Series:
    """How strong an unmeasured confounder would have to be to explain a ratio away.

    The E-value of VanderWeele and Ding (2017) is the least risk ratio that a confounder needs with
    both the exposure and the outcome: ``RR + sqrt(RR * (RR - 1))``, after inverting a ratio
    below 1.

    Parameters
    ----------
    estimate : float
        The ratio, not its log.
    lower, upper : float, optional
        Its interval's limits. Only the one nearer to 1 is needed.
    measure : {"risk_ratio", "rate_ratio", "odds_ratio", "hazard_ratio"}
        Unless the outcome is `rare`, an odds ratio is first taken to the risk ratio ``sqrt(OR)``,
        and a hazard ratio to ``(1 - 0.5**sqrt(HR)) / (1 - 0.5**sqrt(1 / HR))``.
    rare : bool, default False
        Whether the risk is low enough (under about 15%) for those to stand as risk ratios.

    Returns
    -------
    pandas.Series
        The E-value of the `estimate`, and of the `limit` nearer to 1: that is 1 if the interval
        holds 1, and NaN if the limit was not given.

    Examples
    --------
    >>> import biasreg as br
    >>> br.evalue(3.9, 1.8, 8.7).round(2).to_dict()
    {'estimate': 7.26, 'limit': 3.0}
    """
    measure, rare = choice(measure, "measure", _MEASURES), flag(rare, "rare")
    # A result without an interval has NaN for its limits.
    lower, upper = (None if isinstance(v, float) and np.isnan(v) else v for v in (lower, upper))
    given = {"estimate": estimate, "lower": lower, "upper": upper}
    for name, value in given.items():
        if name == "estimate":
            valid = isinstance(value, numbers.Real) and 0 < float(value) < np.inf
        else:
            valid = value is None or (isinstance(value, numbers.Real) and float(value) >= 0)
        if not valid or isinstance(value, bool):
            shown = value if isinstance(value, numbers.Real) else f"a {type(value).__name__}"
            raise SpecificationError(
                f"{name} must be a ratio above 0 (not its logarithm), not {shown}. A result gives "
                "its ratios with to_frame(exponentiate=True)."
            )
    if (lower is not None and lower > estimate) or (upper is not None and upper < estimate):
        raise SpecificationError(f"The limits must hold the estimate, but they are {given}.")

    def strength(ratio: float) -> float:
        ratio = max(ratio, 1 / ratio)
        if measure == "odds_ratio" and not rare:
            ratio = np.sqrt(ratio)
        elif measure == "hazard_ratio" and not rare:
            ratio = np.expm1(np.log(0.5) * ratio**0.5) / np.expm1(np.log(0.5) * ratio**-0.5)
        return float(ratio + np.sqrt(ratio) * np.sqrt(ratio - 1))

    near = lower if estimate > 1 else upper
    if estimate == 1 or (near is not None and (near - 1) * (estimate - 1) <= 0):
        near = 1.0
    limit = np.nan if near is None else strength(near)
    return pd.Series({"estimate": strength(estimate), "limit": limit}, name="evalue")
