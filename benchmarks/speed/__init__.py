"""Whole calls of biasreg, each beside a baseline and a floor that are timed in the same run."""
