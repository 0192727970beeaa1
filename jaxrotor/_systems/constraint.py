"""Systems given by a constraint alone."""

from collections.abc import Callable
from typing import Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._support.arguments import as_count, as_function
from .._support.precision import epsilon
from .._support.problems import Problem, first_index
from .abstract import AbstractSystem
from .domain import as_domain
from .maps import call_scalar
from .roots import grid_roots, implicit_root, value_and_slope

_CELLS = 256
_MOST_NEWTON_STEPS = 40


class _BranchTable(eqx.Module):
    """Each branch at the edges of equal cells: enough to start Newton's method on the right one."""

    roots: Float[Array, "edge branch"]
    slopes: Float[Array, "edge branch"]
    rising: Array  # whether ∂g/∂y > 0, which tells a branch from its neighbours


@final
class ConstraintSystem(AbstractSystem):
    """A system in which y may follow x if `constraint(x, y)` is zero.

    The roots y are found for 257 values of x, numbered by value at the low end of the domain, and
    followed continuously from there. A step polishes the interpolated root by Newton's method, and
    its derivatives come from the implicit function theorem. Every x must have exactly
    `num_branches` simple roots in the domain; an error says where that fails.

    Args:
        constraint: A smooth JAX function of two scalars. The floats in an equinox Module get
            gradients. Modes and elastic motion read its value as the extension of a spring.
        num_branches: The number of roots.
        domain: (low, high), for both x and y.
        periodic: Whether the domain is a circle.

    Example:
        >>> def circle(x, y):
        ...     return x**2 / 4 + y**2 - 1
        >>> system = jaxrotor.ConstraintSystem(circle, 2, domain=(-1.5, 1.5))
        >>> system.step(1.2, [0, 1]).round(12)
        Array([-0.8,  0.8], dtype=float64)
    """

    constraint: Callable[[Array, Array], ArrayLike]
    # Only `_prepare` fills this in, so a system whose parameters are updated has no stale table.
    _table: _BranchTable | None

    def __init__(
        self,
        constraint: Callable[[Array, Array], ArrayLike],
        num_branches: int,
        *,
        domain: tuple[float, float],
        periodic: bool = False,
    ) -> None:
        self.constraint = as_function("constraint", constraint)
        self.num_branches = as_count("num_branches", num_branches)
        self.domain = as_domain(domain)
        self.periodic = bool(periodic)
        self._table = None

    def __repr__(self) -> str:
        return f"ConstraintSystem({self.num_branches} branches on {self._space})"

    def _residual(self, x: Array, y: Array, choice: Array | None = None) -> Array:
        return call_scalar("constraint", self.constraint, x, y)

    def _step(self, x: Array, choice: Array) -> Array:
        space = self._space
        x = space.wrap(x)
        guess, rising = self._interpolate(jax.lax.stop_gradient(x), choice)
        tolerance = max(epsilon() ** 0.6 * space.length, space.rounding)

        def newton(residual: Callable[[Array], Array], start: Array) -> Array:
            def unfinished(state: tuple[Array, ...]) -> Array:
                return (jnp.abs(state[1]) > tolerance) & (state[3] < _MOST_NEWTON_STEPS)

            def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
                y = state[0] if space.periodic else jnp.clip(state[0], space.low, space.high)
                value, slope = value_and_slope(residual, y)
                return y - value / slope, value / slope, slope, state[3] + 1

            state: tuple[Array, ...] = (start, jnp.full_like(start, jnp.inf), start, jnp.array(0))
            y, last_move, slope, _ = jax.lax.while_loop(unfinished, improve, state)
            on_branch = (jnp.abs(last_move) <= tolerance) & ((slope > 0) == rising)
            return jnp.where(on_branch, y, jnp.nan)

        return space.wrap(implicit_root(lambda y: self._residual(x, y), guess, newton))

    def _interpolate(self, x: Array, choice: Array) -> tuple[Array, Array]:
        """The branch at `x` by cubic Hermite interpolation, and whether ∂g/∂y > 0 on it."""
        table = _tabulate(self)[0] if self._table is None else self._table
        width = self._space.length / _CELLS
        position = (x - self._space.low) / width
        cell = jnp.clip(jnp.floor(position), 0, _CELLS - 1)
        t, left = position - cell, cell.astype(jnp.int32)
        start = table.roots[left, choice]
        rise = self._space.difference(table.roots[left + 1, choice], start)
        bend_left = width * table.slopes[left, choice] - rise
        bend_right = width * table.slopes[left + 1, choice] - rise
        guess = start + t * (rise + (1 - t) * ((1 - t) * bend_left - t * bend_right))
        return guess, table.rising[left, choice]

    def _prepare(self, everywhere: bool) -> tuple[Self, list[Problem]]:
        table, counts = _tabulate(self)
        wrong = counts != self.num_branches

        def detail() -> str:
            edge = first_index(wrong)
            amount = "few" if counts[edge] < self.num_branches else "many"
            return (
                f"the constraint has too {amount} roots at x = {self._space.grid(_CELLS)[edge]:g} "
                f"({counts[edge]}; it is wrong at {wrong.sum()} of {len(wrong)} points checked)"
            )

        rule = (
            f"every x must have num_branches={self.num_branches} distinct roots y in the domain "
            f"{self._space}; change the domain, the parameters or num_branches"
        )
        ready = eqx.tree_at(lambda system: system._table, self, table, is_leaf=lambda x: x is None)
        return ready, [Problem(wrong, rule, detail)]


@eqx.filter_jit
def _tabulate(system: ConstraintSystem) -> tuple[_BranchTable, Array]:
    """The table, and the number of roots at each edge."""
    space, count = system._space, system.num_branches

    def at_edge(x: Array) -> tuple[_BranchTable, Array]:
        roots, found = grid_roots(lambda y: system._residual(x, y), space, _CELLS, count)
        left, right = jax.vmap(system._partials, (None, 0, None))(x, roots, None)  # type: ignore[arg-type]
        slopes = jnp.nan_to_num(-left / right, posinf=0, neginf=0)
        return _BranchTable(roots, slopes, right > 0), found

    table, counts = jax.lax.stop_gradient(jax.vmap(at_edge)(space.grid(_CELLS)))
    if not space.periodic:
        return table, counts

    # Roots keep their order round a circle, but their ranks turn when one crosses the seam.
    half_step = table.slopes * (space.length / _CELLS / 2)
    from_left, from_right = (table.roots + half_step)[:-1], (table.roots - half_step)[1:]
    misfits = [
        jnp.abs(space.difference(jnp.roll(from_right, -turn, axis=1), from_left)).sum(axis=1)
        for turn in range(count)
    ]
    turns = jnp.cumulative_sum(jnp.argmin(jnp.stack(misfits), axis=0), include_initial=True)
    ranks = (turns[:, None] + jnp.arange(count)[None, :]) % count
    return jax.tree.map(lambda column: jnp.take_along_axis(column, ranks, axis=1), table), counts
