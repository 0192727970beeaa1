"""One step of any optax optimiser."""

import reprlib
from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import optax
from jaxtyping import Array, PyTree

Optimizer: TypeAlias = optax.GradientTransformation


def as_optimizer(optimizer: Any, default: Optimizer) -> Optimizer:
    if optimizer is None:
        return default
    if not isinstance(optimizer, optax.GradientTransformation):
        raise ValueError(
            "optimizer must be an optax optimiser, such as optax.adam(0.5), "
            f"got {reprlib.repr(optimizer)}"
        )
    return optimizer


def descend(
    optimizer: Optimizer,
    loss: Callable[[PyTree], tuple[Array, PyTree]],
    parameters: PyTree,
    state: optax.OptState,
) -> tuple[PyTree, optax.OptState, PyTree]:
    """The next parameters and state, and the loss's second output at the present parameters."""
    (value, extra), gradient = jax.value_and_grad(loss, has_aux=True)(parameters)
    # Line searches and Polyak steps need the loss itself; other optimisers ignore it.
    extras = {"value": value, "grad": gradient, "value_fn": lambda point: loss(point)[0]}
    with jax.numpy_dtype_promotion("standard"):  # optax mixes its step count with floats
        update = optax.with_extra_args_support(optimizer).update
        updates, state = update(gradient, state, parameters, **extras)
    return optax.apply_updates(parameters, updates), state, extra
