"""From a PyMC graph to estimates and draws. Nothing here knows about fish."""
