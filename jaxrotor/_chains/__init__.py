"""Single chains: building them, and their zero modes and self stresses."""

from .build import build_chain, chain_from_states, random_chain, spliced_chain
from .chain import Chain
from .exponents import local_exponents, polarization, relative_exponent
from .files import load, save
from .layout import Coordinates, coordinates, save_coordinates
from .ordered import ordered_chain
from .profiles import Profile, self_stress, zero_mode

__all__ = [
    "Chain",
    "Coordinates",
    "Profile",
    "build_chain",
    "chain_from_states",
    "coordinates",
    "load",
    "local_exponents",
    "ordered_chain",
    "polarization",
    "random_chain",
    "relative_exponent",
    "save",
    "save_coordinates",
    "self_stress",
    "spliced_chain",
    "zero_mode",
]
