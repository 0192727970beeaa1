"""Small vibrations: matrices, soft modes, defects and perturbation theory."""

from .kinks import Defect, defects
from .matrices import (
    compatibility_diagonals,
    compatibility_matrix,
    dynamical_matrix,
    equilibrium_matrix,
)
from .perturbation import PerturbativeModes, perturbative_modes
from .spectrum import Modes, frequency_rates, modes

__all__ = [
    "Defect",
    "Modes",
    "PerturbativeModes",
    "compatibility_diagonals",
    "compatibility_matrix",
    "defects",
    "dynamical_matrix",
    "equilibrium_matrix",
    "frequency_rates",
    "modes",
    "perturbative_modes",
]
