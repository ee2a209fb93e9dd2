"""Stocks and indices, and the files and simulators that they come from."""
