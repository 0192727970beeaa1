"""Solitons: rigid and elastic motion, and how they cross defects."""

from .cycles import RapidCycle, rapid_cycle, soft_frequencies
from .elastic import propagate_elastic
from .passes import Crossing, crossings
from .prediction import Transport, predict_transport
from .rigid import period, propagate
from .trajectory import Trajectory

__all__ = [
    "Crossing",
    "RapidCycle",
    "Trajectory",
    "Transport",
    "crossings",
    "period",
    "predict_transport",
    "propagate",
    "propagate_elastic",
    "rapid_cycle",
    "soft_frequencies",
]
