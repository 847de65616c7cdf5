"""Simulated studies with a known truth, and the awkward features of real ones.

Each takes a NumPy generator. X holds the measured exposure, or with Xs the validated one.
Unless a docstring says otherwise, Se is 0.8, Sp is 0.9 and the true coefficient of X is log 2.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

LOG2 = np.log(2)


def flip(rng, p):
    return (rng.random(len(p)) < p).astype(float)


def measure(rng, truth, se=0.8, sp=0.9):
    return flip(rng, np.where(truth == 1, se, 1 - sp))


def _frame(rng, x, xs, validated, **columns):
    if validated is None:
        return pd.DataFrame({"X": xs, **columns})
    known = rng.random(len(x)) < validated
    return pd.DataFrame({"X": np.where(known, x, np.nan), "Xs": xs, **columns})


def unequal_variance(rng, n=1000, validated=None):
    """Y ~ X + a, linear, truth 0.5. The exposed vary twice as much."""
    a = rng.normal(size=n)
    x = flip(rng, expit(-1 + 0.8 * a))
    y = 0.5 * x + a + rng.normal(size=n) * (1 + x)
    return _frame(rng, x, measure(rng, x), validated, Y=y, a=a)


def hump(rng, n=3000, validated=None, by_outcome=False):
    """Y ~ X + a. Exposure peaks in middle age; the analysis model is right."""
    a = rng.normal(size=n)
    x = flip(rng, expit(1 - 1.2 * (a - 0.7) ** 2))
    y, xs = flip(rng, expit(-2 + LOG2 * x + a)), measure(rng, x)
    if by_outcome:
        validated = np.where(y == 1, 0.35, 0.04) * (1 + xs / 2)
    return _frame(rng, x, xs, validated, Y=y, a=a)


def recall_bias(rng, n=200_000):
    """Y ~ X + a. Se is 0.95 in cases and 0.7 in others; validation depends on Xs."""
    a = rng.normal(size=n)
    x = flip(rng, expit(-1 + 0.8 * a))
    y = flip(rng, expit(-2 + LOG2 * x + 0.7 * a))
    xs = measure(rng, x, np.where(y == 1, 0.95, 0.7))
    return _frame(rng, x, xs, np.where(xs == 1, 0.3, 0.05), Y=y, a=a)


def rare_exposure_in_sites(rng, n=12_000, sites=60):
    """Y ~ X + C(site), with Sp 0.95."""
    site = rng.integers(sites, size=n)
    shift = np.linspace(-0.4, 0.4, sites)[site]
    x = flip(rng, expit(-2.9 + shift))
    y = flip(rng, expit(-2.6 + LOG2 * x + shift / 2))
    return pd.DataFrame({"X": measure(rng, x, sp=0.95), "Y": y, "site": site})


def rare_outcome_in_sites(rng, n=4000, sites=20):
    """Y ~ X + C(site). The outcome is the misclassified one, with Sp 0.97."""
    site = rng.integers(sites, size=n)
    shift = np.linspace(-0.4, 0.4, sites)[site]
    x = flip(rng, expit(-1.7 + shift))
    y = flip(rng, expit(-3.6 + LOG2 * x + shift / 2))
    return pd.DataFrame({"X": x, "Y": measure(rng, y, sp=0.97), "site": site})


def rare_outcome_by_age(rng, n=6000, sites=30, effect=LOG2):
    """Y ~ X + a + I(a**2) + C(site). The outcome is misclassified, with Sp 0.98.

    The sites differ tenfold in size, and 35% are exposed.
    """
    a, size = rng.normal(size=n), np.geomspace(1, 10, sites)
    site = rng.choice(sites, n, p=size / size.sum())
    x = flip(rng, expit(-0.7 + 0.5 * a))
    y = flip(rng, expit(-3.8 + effect * x + 0.4 * a + 0.1 * a**2 + 0.3 * np.sin(site)))
    return pd.DataFrame({"X": x, "Y": measure(rng, y, sp=0.98), "a": a, "site": site})


def many_covariates(rng, n=3000):
    """Y ~ X + c0 + ... + c14 + C(site)."""
    c, site = rng.normal(size=(n, 15)), rng.integers(20, size=n)
    shift = np.linspace(-0.4, 0.4, 20)[site]
    x = flip(rng, expit(-1.7 + c @ np.resize([0.2, -0.15, 0.1], 15) + shift))
    y = flip(rng, expit(-2.4 + LOG2 * x + c @ np.resize([0.2, 0.15], 15) - shift))
    return pd.DataFrame(c).add_prefix("c").assign(X=measure(rng, x), Y=y, site=site)


EVERYDAY = "X + age + bmi + sex + race + education + site"


def everyday_cohort(rng, n=4000):
    """Y, or Surv(time, event), on EVERYDAY: 18 columns. Se is 0.85 and Sp 0.96."""
    data = pd.DataFrame(
        {
            "age": rng.normal(55, 10, n).round(),
            "bmi": rng.normal(27, 4, n).round(1),
            "sex": rng.choice(["F", "M"], n),
            "race": rng.choice(list("abcde"), n, p=[0.6, 0.2, 0.1, 0.07, 0.03]),
            "education": rng.choice(["low", "middle", "high"], n),
            "site": rng.choice([f"s{k}" for k in range(8)], n),
        }
    )
    odds = -1.8 - 0.02 * (data.age - 55) + 0.4 * (data.sex == "M") + 0.5 * (data.education == "low")
    x = flip(rng, expit(odds))
    risk = LOG2 * x + 0.05 * (data.age - 55) + 0.05 * (data.bmi - 27)
    death, end = rng.exponential(50 / np.exp(risk)), rng.uniform(2, 12, n)
    return data.assign(
        X=measure(rng, x, 0.85, 0.96),
        Y=flip(rng, expit(-2.8 + risk)),
        time=np.minimum(death, end).round(3) + 0.001,
        event=(death < end).astype(int),
    )


def validated_by_extremes(rng, n=4000):
    """Y ~ X + a + C(site), linear with skewed errors, truth 0.5.

    Validation favours the highest outcomes, those who test positive, and five of twenty sites.
    """
    a, site = rng.normal(size=n), rng.integers(20, size=n)
    x = flip(rng, expit(np.cos(2 * a) - 1 + (site < 5)))
    y = 0.5 * x + 0.5 * a + site / 20 + (rng.gamma(2, size=n) - 2) * (0.5 + x / 2)
    xs = measure(rng, x)
    chance = expit(-3 + 1.5 * (y > 2) + xs + 1.5 * (site < 5))
    return _frame(rng, x, xs, chance, Y=y, a=a, site=site)


def overdispersed_counts(rng, n=3000):
    """Y ~ X + a + offset(log(years)), Poisson. The exposed are followed for longer."""
    a, years = rng.normal(size=n), rng.uniform(0.5, 8, n)
    x = flip(rng, expit(1.5 * np.sin(2 * a) + years / 4 - 2))
    mean = years * np.exp(-2 + LOG2 * x + 0.4 * a) * rng.gamma(2, 0.5, n)
    return pd.DataFrame({"X": measure(rng, x), "Y": rng.poisson(mean), "a": a, "years": years})


def validated_together(rng, n=5000):
    """Y ~ X + Z + a. Both are misclassified, and validation depends on both measured values."""
    a = rng.normal(size=n)
    z = flip(rng, expit(a**2 - 1))
    x = flip(rng, expit(1 - 1.2 * (a - 0.7) ** 2 - z))
    y = flip(rng, expit(-2 + LOG2 * x + 0.8 * z + 0.7 * a))
    xs, zs = measure(rng, x), measure(rng, z)
    data = _frame(rng, x, xs, expit(-3 + xs + zs + y), Y=y, a=a, Zs=zs)
    return data.assign(Z=np.where(data.X.notna(), z, np.nan))


def plain_exposure(rng, outcome, n=2000):
    """Y ~ X + a, for which the default prevalence model is right or very nearly so.

    `outcome` is "binomial", "poisson" or "gaussian".
    """
    a = rng.normal(size=n)
    x = flip(rng, expit(-0.7 + 0.5 * a))
    eta = LOG2 * x + 0.3 * a - 1
    y = {"binomial": lambda: flip(rng, expit(eta)), "poisson": lambda: rng.poisson(np.exp(eta + 1))}
    y = y.get(outcome, lambda: eta + rng.normal(size=n))()
    return pd.DataFrame({"X": measure(rng, x), "Y": y, "a": a})
