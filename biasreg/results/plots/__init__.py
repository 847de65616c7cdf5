"""Plots of results. Only `ticks` imports matplotlib when it is itself imported."""
