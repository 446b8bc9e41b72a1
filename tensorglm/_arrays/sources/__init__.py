"""The arrays as the user gave them, before any of them is read."""
