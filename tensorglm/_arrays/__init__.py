"""Where the arrays live, their bases, and the passes over them."""
