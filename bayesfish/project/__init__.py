"""Operating models, reference points, forecasts and harvest control rules."""
