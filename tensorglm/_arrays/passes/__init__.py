"""Every product of the subjects' arrays with anything."""
