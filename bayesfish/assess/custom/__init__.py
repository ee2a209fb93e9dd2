"""Models that users write or extend in PyMC."""
