"""Reference points by simulation, catch options, and the findings of an advice sheet."""
