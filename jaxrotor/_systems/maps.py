"""Systems given by their branch functions."""

from collections.abc import Callable, Sequence
from typing import Any, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._support.arguments import as_function
from .._support.problems import Problem
from .abstract import AbstractSystem
from .domain import as_domain
from .roots import value_and_slope

_CHECKED_CELLS = 1024


def call_scalar(name: str, function: Callable[..., Any], *states: Array) -> Array:
    """Call a user's function of scalar states, which must give one number."""
    try:
        value = jnp.asarray(function(*states), states[0].dtype)
    except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
        raise ValueError(
            f"{name} must be a JAX function: use jax.numpy for NumPy or math, and jnp.where for if"
        ) from error
    if value.shape != ():
        raise ValueError(f"{name} must return one number for one state, got shape {value.shape}")
    return value


@final
class MapSystem(AbstractSystem):
    """A system in which the next state is one of a few functions of the last.

    The functions need not be invertible. The link between two states has the extension y − f(x).

    Args:
        branches: JAX functions of one scalar. The floats in an equinox Module get gradients.
        domain: (low, high). On an interval, every branch must map the domain into itself.
        periodic: Whether the domain is a circle, so that results wrap round it.

    Example:
        >>> cantor = jaxrotor.MapSystem([lambda x: x / 3, lambda x: (x + 2) / 3], domain=(0, 1))
        >>> print(cantor.step(0.25, 1))
        0.75
    """

    branches: tuple[Callable[[Array], ArrayLike], ...]

    def __init__(
        self,
        branches: Sequence[Callable[[Array], ArrayLike]],
        *,
        domain: tuple[float, float],
        periodic: bool = False,
    ) -> None:
        if not isinstance(branches, Sequence) or len(branches) == 0:
            raise ValueError(f"branches must be a list of one or more functions, got {branches!r}")
        self.branches = tuple(as_function(f"branches[{i}]", f) for i, f in enumerate(branches))
        self.num_branches = len(branches)
        self.domain = as_domain(domain)
        self.periodic = bool(periodic)

    def __repr__(self) -> str:
        return f"MapSystem({self.num_branches} branches on {self._space})"

    def _image(self, x: Array, choice: Array) -> Array:
        images = [call_scalar(f"branches[{i}]", f, x) for i, f in enumerate(self.branches)]
        return jax.lax.select_n(choice, *images)

    def _residual(self, x: Array, y: Array, choice: Array) -> Array:
        return self._space.difference(y, self._image(x, choice))

    def _step(self, x: Array, choice: Array) -> Array:
        return self._space.wrap(self._image(self._space.wrap(x), choice))

    def _partials(self, x: Array, y: Array, choice: Array) -> tuple[Array, Array]:
        return super()._partials(self._space.wrap(x), y, choice)

    def _advance(self, carried: Array, choice: Array) -> tuple[Array, Array]:
        image, slope = value_and_slope(lambda x: self._image(x, choice), carried)
        after = self._space.wrap(image)
        return after, jnp.where(jnp.isnan(after), jnp.nan, slope)

    def _prepare(self, everywhere: bool) -> tuple[Self, list[Problem]]:
        if not everywhere:
            return self, []
        grid, images, outside = _survey(self)

        def detail() -> str:
            node, branch = np.argwhere(np.asarray(outside))[0]
            return f"branch {branch} maps x = {grid[node]:g} to {images[node, branch]:g}"

        rule = (
            f"a branch must not leave the domain {self._space}; "
            "widen the domain, or set periodic=True for an angle"
        )
        return self, [Problem(outside, rule, detail)]


@eqx.filter_jit
def _survey(system: MapSystem) -> tuple[Array, Array, Array]:
    """Where the branches take a grid of states, and which of those images are outside."""
    grid = system._space.wrap(system._space.grid(_CHECKED_CELLS))
    images = jax.vmap(jax.vmap(system._image, (None, 0)), (0, None))(grid, system._all_choices)
    return grid, images, ~system._space.contains(images)
