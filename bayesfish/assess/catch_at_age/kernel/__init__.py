"""The log density of `graph.py` and its gradient in Numba, and the coordinates that NUTS uses."""
