"""The simulation study of Penning de Vries, van Smeden and Groenwold (2021)."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

import biasreg as br
from benchmarks.evidence.runner import Record, Task

TRUTH = -0.4
SCENARIOS = [f"{number}{size}" for size in "abc" for number in range(1, 19)]
# Where the sandwich covers least, without and with misclassification of the exposure.
SPARSEST = ["4c", "9c"]
BOOTSTRAPPED = ["1b", "5b", "8b", "14b", *SPARSEST]
_L = " + ".join(f"L{k}" for k in range(1, 11))


def exposure_misclassified(scenario: str) -> bool:
    return (int(scenario[:-1]) - 1) % 9 >= 4


def analysed(scenario: str, data: Any, rng: np.random.Generator, **options: Any) -> br.IPWMResult:
    """The calls of the paper's appendix S8.3."""
    formulas = [f"Y ~ Z + B + {_L}", f"B ~ Z + {_L}", f"Z ~ {_L}"]
    if exposure_misclassified(scenario):
        formulas = [f"Y ~ A + Z + B + {_L}", f"A ~ Z + B + {_L}", f"Z ~ B + {_L}", f"B ~ {_L}"]
    return br.ipwm(formulas, data, sp=1e6, random_state=rng, n_jobs=1, progress=False, **options)


def _fit(scenario: str, rng: np.random.Generator, **options: Any) -> br.IPWMResult:
    data = br.datasets.simulate_ipwm(scenario, random_state=rng, as_tabulated=True)
    return analysed(scenario, data, rng, **options)


def _five(scenario: str, rng: np.random.Generator) -> Record:
    table = _fit(scenario, rng, interval="sandwich").compare()
    return dict(zip(table.index, table.to_numpy().tolist(), strict=True))


def _firth(scenario: str, rng: np.random.Generator) -> Record:
    fit = _fit(scenario, rng, interval="sandwich", penalty="firth")
    return {"firth": [fit.logOR, fit.SE, *fit.CI]}


def _bootstrap(scenario: str, rng: np.random.Generator, penalty: str | None = None) -> Record:
    fit = _fit(scenario, rng, penalty=penalty)
    return {"ipwm": [fit.logOR, fit.SE, *fit.CI], "failed": int(fit.diagnostics.n_failed)}


TASKS = [
    *(Task(s, "five", partial(_five, s)) for s in SCENARIOS),
    *(Task(s, "firth", partial(_firth, s)) for s in SCENARIOS),
    *(Task(s, "bootstrap", partial(_bootstrap, s)) for s in BOOTSTRAPPED),
    *(Task(s, "firth_bootstrap", partial(_bootstrap, s, penalty="firth")) for s in SPARSEST),
]
