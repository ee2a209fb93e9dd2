"""The accelerator of the state-space model. `graph.py` defines the model; this makes it quick.

Laplace's approximation needs three orders of derivatives, of a density whose form changes with
every setting. So `equations` writes one year's density as an expression, `expressions`
differentiates it, and `interpreter` runs the result for all years at once. Only the interpreter
is compiled, and only once, so a new stock or configuration waits for no compiler.
"""
