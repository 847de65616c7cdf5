"""Priors: their families, their dependence, and drawing from them."""
