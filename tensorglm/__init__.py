"""Generalised linear models on images."""
