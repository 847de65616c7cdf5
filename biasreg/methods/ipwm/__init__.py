"""Inverse probability weighting for confounding and joint misclassification."""
