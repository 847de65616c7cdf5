"""Frames and formulas, checked and turned into arrays once."""
