"""Sampling and maximum likelihood, for any model family."""
