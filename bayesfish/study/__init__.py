"""The study file, and running what it lists."""
