"""Solitons: rigid and elastic motion, and how they cross defects."""

from .rigid import period, propagate
from .trajectory import Trajectory

__all__ = ["Trajectory", "period", "propagate"]
