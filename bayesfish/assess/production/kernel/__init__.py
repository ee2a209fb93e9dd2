"""The log density of `graph.py` in Numba, and the coordinates in which it is sampled."""
