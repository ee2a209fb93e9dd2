"""Tables: from a file, a sheet or a frame to rows of cells, and from those to quantities."""
