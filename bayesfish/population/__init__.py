"""The arithmetic of a fish population: survival, catch, production and recruitment."""
