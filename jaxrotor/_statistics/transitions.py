"""The Markov process on a grid: the transfer operator, without a matrix.

The probability in a cell is spread over a few points. Each branch carries each point to its image,
which shares what it receives between the two nearest cell centres with linear weights. This keeps
probability, needs no inverse, is differentiable in the geometry, and errs by O(1/bins²).
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from .._support.arguments import as_count
from .._support.problems import Problem, first_value, raise_known
from .._systems.abstract import AbstractSystem, prepare
from .._systems.probabilities import Chances, Probs, as_chances

DEFAULT_BINS = 8192
POINTS_PER_CELL = 4


class Transitions(eqx.Module):
    """Every move from every cell: one for each pair of a point in the cell and a branch."""

    weights: Float[Array, "cell move"]  # they sum to 1 in each cell
    exponents: Float[Array, "cell move"]  # log |slope|
    below: Int[Array, "cell move"]  # the cell centre below the image
    share_above: Float[Array, "cell move"]

    def push(self, mass: Array) -> Array:
        """Where the probability of each cell is one step later."""
        moved = mass[:, None] * self.weights
        above = moved * self.share_above
        # One scatter of pairs costs about half as much as two scatters.
        pairs = jnp.zeros((len(mass), 2), mass.dtype)
        pairs = pairs.at[self.below].add(
            jnp.stack([moved - above, above], axis=-1), mode="promise_in_bounds"
        )
        return pairs[:, 0] + jnp.roll(pairs[:, 1], 1)

    def average(self, mass: Array, values: Array) -> Array:
        """The mean of a value for each move. An infinite one counts only if it can occur."""
        chance = mass[:, None] * self.weights
        finite = jnp.isfinite(values)
        occurs = chance > 1e3 * jnp.finfo(chance.dtype).eps * jnp.max(chance)
        infinite_part = jnp.sum(jnp.where(occurs & ~finite, jax.lax.stop_gradient(values), 0))
        return jnp.sum(chance * jnp.where(finite, values, 0)) + infinite_part


def log_size(slopes: Array) -> Array:
    """log |slope|, which is −inf at zero without putting NaN into derivatives."""
    return jnp.where(slopes == 0, -jnp.inf, jnp.log(jnp.abs(jnp.where(slopes == 0, 1, slopes))))


@eqx.filter_jit
def _discretise(
    system: AbstractSystem, chances: Chances, bins: int
) -> tuple[Transitions, Array, Array]:
    space = system._space
    points = space.centres(bins * POINTS_PER_CELL)
    images, slopes = jax.vmap(system._branches)(points)
    weights = jax.vmap(chances)(points)
    failed = jnp.any(jnp.isnan(images) | jnp.isnan(slopes) | ~(weights >= 0), axis=1)

    position = (jnp.nan_to_num(images) - space.low) * (bins / space.length) - 0.5
    if not space.periodic:
        position = jnp.clip(position, 0, bins - 1)
    below = jnp.floor(position)
    moves = Transitions(
        weights=weights / POINTS_PER_CELL,
        exponents=log_size(slopes),
        below=below.astype(jnp.int32) % bins,
        share_above=position - below,
    )
    return jax.tree.map(lambda field: field.reshape(bins, -1), moves), points, failed


def random_process(
    system: AbstractSystem, probs: Probs, throw: bool
) -> tuple[AbstractSystem, Chances, list[Problem]]:
    """The checked arguments that every statistic starts from."""
    ready, problems = prepare(system, everywhere=True)
    chances, bad_probs = as_chances(system, probs)
    problems += bad_probs
    raise_known(problems, throw)
    return ready, chances, problems


def transitions(
    system: AbstractSystem, probs: Probs, bins: int, throw: bool
) -> tuple[Transitions, list[Problem]]:
    """The moves on a grid of `bins` cells, and what may be wrong with the arguments."""
    bins = as_count("bins", bins, minimum=2)
    ready, chances, problems = random_process(system, probs, throw)
    problems += system._unresolved(bins)
    moves, points, failed = _discretise(ready, chances, bins)
    rule = f"every state needs a next state in the domain {system._space}, a slope and valid probs"
    problems.append(Problem(failed, rule, lambda: f"x = {first_value(points, failed):g} has none"))
    raise_known(problems, throw)
    return moves, problems
