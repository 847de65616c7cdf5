"""Studies that ship with the package, stored as counts."""

from __future__ import annotations

from importlib.resources import files

import pandas as pd


def _read(name: str) -> pd.DataFrame:
    with (files("biasreg.datasets") / f"{name}.csv").open() as source:
        return pd.read_csv(source)


def _people(name: str) -> pd.DataFrame:
    table = _read(name)
    return table.loc[table.index.repeat(table["n"])].drop(columns="n").reset_index(drop=True)


def reinfarction() -> pd.DataFrame:
    """Statin use and reinfarction in 33,005 people, with simulated misclassification.

    Table S8.1 of Penning de Vries, van Smeden and Groenwold, Statistical Methods in Medical
    Research 2021; 30(2): 473-487. They took a real cohort's table from Gravel and Platt (2018)
    and simulated the errors and the validation subset. The true odds ratio is 0.573.

    Returns
    -------
    pandas.DataFrame
        One row per person: `Y` reinfarction and `A` statin use (NaN unless validated), `Z` and `B`
        their measured versions, and `L` a confounder.

    Examples
    --------
    >>> import biasreg as br
    >>> br.datasets.reinfarction().shape
    (33005, 5)
    """
    return _people("reinfarction")[["Y", "A", "Z", "B", "L"]]


def multiple_bias_example() -> pd.DataFrame:
    """A hypothetical case-control study with a misclassified exposure and selection bias.

    The made-up counts of a published worked example of multiple-bias weighting. The odds ratio
    from ``D ~ E + C`` is 1.575 as observed and 2.781 in the source population.

    Returns
    -------
    pandas.DataFrame
        One row for each stratum of the confounder `C` and the disease `D`. `source_exposed` and
        `source_unexposed` count the source population. `true_positive`, `false_positive`,
        `false_negative` and `true_negative` classify the selected people's exposure.

    Examples
    --------
    >>> import biasreg as br
    >>> table = br.datasets.multiple_bias_example()
    >>> int(table[["source_exposed", "source_unexposed"]].sum().sum())
    100000
    """
    return _read("multiple_bias_example")


def wilms() -> pd.DataFrame:
    """Histology and relapse in 4,028 children of the National Wilms Tumor Study. Real data.

    Credit: the National Wilms Tumor Study Group, whose hospital and reference pathologists read
    the histology; Breslow and Chatterjee, Applied Statistics 1999; 48: 457-468. The counts are
    those of `nwtco` in R's survival package.

    Returns
    -------
    pandas.DataFrame
        One row per child: `relapse`, `stage` (1 to 4), `local` and `central` (unfavourable
        histology by the hospital and by the reference laboratory), and `subcohort`. `central` is
        known for everyone: blank it outside a subset to try a correction against the truth.

    Examples
    --------
    >>> import biasreg as br
    >>> len(br.datasets.wilms())
    4028
    """
    return _people("wilms")


def smoking() -> pd.DataFrame:
    """A made-up case-control study of self-reported smoking and lung cancer, as counts.

    Returns
    -------
    pandas.DataFrame
        Eight rows: `C` sex, `Y` lung cancer, `X` reported smoking, and `n` people. Pass
        ``counts="n"``.

    Examples
    --------
    >>> import biasreg as br
    >>> int(br.datasets.smoking()["n"].sum())
    1249
    """
    return _read("smoking")
