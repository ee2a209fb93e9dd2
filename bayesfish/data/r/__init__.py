"""R's saved objects, and the stocks, indices and fits among them."""
