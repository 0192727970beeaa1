"""Design: chains with a wanted zero mode, and rules of assembly with a wanted exponent."""

from .inverse import design
from .result import Design
from .targets import paper_targets, target_from_amplitudes, target_from_peaks, target_from_slopes

__all__ = [
    "Design",
    "design",
    "paper_targets",
    "target_from_amplitudes",
    "target_from_peaks",
    "target_from_slopes",
]
