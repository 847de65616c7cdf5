"""Bias analysis of a summary table."""
