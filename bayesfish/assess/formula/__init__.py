"""Submodel formulas in R's notation: parsing them and building their design matrices."""
