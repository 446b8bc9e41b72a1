"""What can be learned from a finished fit, with its rows or from its record alone."""
