"""Mechanical Markov systems in JAX."""

# ruff: noqa: F403
from ._chains import *
from ._design import *
from ._modes import *
from ._motion import *
from ._sampling import *
from ._statistics import *
from ._systems import *
