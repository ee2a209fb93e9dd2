"""One module for each subject. `bayesfish.plot` gathers their public functions."""
