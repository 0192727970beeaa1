"""The library computes in JAX's default float type and never changes it."""

import warnings

import jax.numpy as jnp

ENABLE_FLOAT64 = 'jax.config.update("jax_enable_x64", True)'

_warned: set[str] = set()


def is_float64() -> bool:
    return jnp.result_type(float) == jnp.float64


def epsilon() -> float:
    """The machine epsilon of the precision in use."""
    return float(jnp.finfo(jnp.result_type(float)).eps)


def warn_unless_float64(reason: str) -> None:
    """In float32, warn once for each `reason`. Call it straight from the public function."""
    if is_float64() or reason in _warned:
        return
    _warned.add(reason)
    warnings.warn(f"{reason}; turn float64 on with {ENABLE_FLOAT64}", stacklevel=3)
