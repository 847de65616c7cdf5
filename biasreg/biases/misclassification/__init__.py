"""Misclassification stated as error rates."""
