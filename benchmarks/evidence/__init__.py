"""Simulation studies of bias and coverage, whose results are in docs/evidence.md."""
