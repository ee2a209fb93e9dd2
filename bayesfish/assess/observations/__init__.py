"""One table of observations, which the graphs, the checks and the simulated data all read."""
