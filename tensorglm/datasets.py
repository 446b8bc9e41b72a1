"""Simulated studies whose truth is known."""

from tensorglm._simulation import Study, simulate

__all__ = ["Study", "simulate"]
