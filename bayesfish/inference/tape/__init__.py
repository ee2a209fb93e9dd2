"""Automatic differentiation by a tape of scalar steps, in the manner of TMB and CppAD.

A graph is unrolled onto a `Tape` once for each shape of data. Derivatives are further steps on
that tape, and one interpreter runs them all, so a new model or stock compiles nothing.

    unroll -> recorder -> derivatives -> program -> interpreter

Griewank and Walther (2008), Evaluating Derivatives, is the textbook.
"""
