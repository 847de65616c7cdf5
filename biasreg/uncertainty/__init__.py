"""Intervals: every kind is another way to fill a batch."""
