"""Reading a PyMC model. Only this part of the engine imports PyMC, which takes seconds."""
