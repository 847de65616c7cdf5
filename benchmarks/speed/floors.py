"""The arithmetic that no tuning of NumPy code can avoid, on arrays of a workload's size."""

import numpy as np

_SINGLE_PASSES = 3  # Newton steps that a replicate typically takes before its final check


def resamples(replicates, people, patterns):
    """Where every fit is in closed form, what remains is drawing the resamples."""
    rng = np.random.default_rng(0)
    return lambda: rng.multinomial(people, np.full(patterns, 1 / patterns), replicates)


def newton(replicates, shapes):
    """The products and exponentials of logistic fits with these (rows, columns)."""

    def run():
        for rows, columns in shapes:
            tile = min(rows, 2048)
            block = min(replicates, 2**16 // tile)
            for precision, passes in ((np.float32, _SINGLE_PASSES), (np.float64, 1)):
                design = np.full((tile, columns), 0.1, precision)
                coef = np.full((block, columns), 0.1, precision)
                products = np.ones((tile, columns * (columns + 1) // 2), precision)
                for _ in range(round(passes * replicates / block * rows / tile)):
                    odds = coef @ design.T
                    np.exp(odds, out=odds)
                    odds @ design
                    if precision is np.float32:
                        odds @ products

    return run
