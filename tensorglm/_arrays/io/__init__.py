"""Array files and their grids."""
