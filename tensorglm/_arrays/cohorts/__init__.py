"""Where the subjects' arrays live, and who runs a function on each block of them."""
