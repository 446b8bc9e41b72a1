"""Labelling, summarising, plotting and saving."""
