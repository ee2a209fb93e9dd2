"""Models, and the inference that turns a stock into a fit."""
