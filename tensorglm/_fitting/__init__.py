"""Solvers, starts, penalties, tuning and the search for ranks."""
