"""Single chains: building them, and their zero modes and self stresses."""

from .build import build_chain, chain_from_states, random_chain, spliced_chain
from .chain import Chain
from .exponents import local_exponents, polarization, relative_exponent
from .ordered import ordered_chain
from .profiles import Profile, self_stress, zero_mode

__all__ = [
    "Chain",
    "Profile",
    "build_chain",
    "chain_from_states",
    "local_exponents",
    "ordered_chain",
    "polarization",
    "random_chain",
    "relative_exponent",
    "self_stress",
    "spliced_chain",
    "zero_mode",
]
