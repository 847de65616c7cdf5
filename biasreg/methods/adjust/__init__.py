"""Regression adjusted for a list of biases."""
