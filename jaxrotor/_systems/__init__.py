"""What may follow what."""

from .abstract import AbstractSystem
from .constraint import ConstraintSystem
from .fixed_points import FixedPoints, fixed_points
from .maps import MapSystem
from .rotor import RotorSystem

__all__ = [
    "AbstractSystem",
    "ConstraintSystem",
    "FixedPoints",
    "MapSystem",
    "RotorSystem",
    "fixed_points",
]
