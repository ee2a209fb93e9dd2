"""The iteration of XSA in Numba, for many data sets at once."""
