"""An assessment that another tool made, as a `Fit`."""
