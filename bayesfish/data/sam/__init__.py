"""SAM's conventions: its file names, its attributes, and what its configuration says of data."""
