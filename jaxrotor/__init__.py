"""Mechanical Markov systems in JAX."""

# ruff: noqa: F403
from ._chains import *
from ._design import *
from ._modes import *
from ._motion import *
from ._sampling import *
from ._statistics import *
from ._systems import *

__version__ = "1.0.0"


def __getattr__(name: str) -> object:
    # Loaded on first use, since matplotlib is slow to import and computing does not need it.
    if name == "plot":
        import importlib

        return importlib.import_module(".plot", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
