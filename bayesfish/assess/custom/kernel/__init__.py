"""The accelerator for any graph: it is unrolled into a tape of scalar steps, which one kernel runs.

That kernel is compiled once, for all graphs, so a new model, stock or peel compiles nothing.
"""
