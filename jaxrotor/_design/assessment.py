"""What is reported about a stage's chain, measured from its own states."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .._chains.chain import Chain, link_partials
from .._chains.profiles import zero_mode
from .._modes.bisection import lowest_frequencies
from .._modes.landscape import deepest_valley
from .._modes.path import interleave
from .._systems.abstract import AbstractSystem
from .direction import turn_path, turn_reach
from .goal import Goal
from .rollouts import Path
from .table import Reach
from .trees import choose


class Fit(NamedTuple):
    chain: Chain
    log_amplitude: Array
    error: Array
    valley_depth: Array
    softest_frequency: Array
    reach: Reach
    history: Array


@eqx.filter_jit
def assess(
    system: AbstractSystem, goal: Goal, path: Path, reach: Reach, history: Array, backwards: Array
) -> Fit:
    """Turn a stage's chain the way that the user asked for, and measure it."""
    chain = Chain(system, *turn_path(system, path, backwards))
    logs = zero_mode(chain).log_amplitude
    return Fit(
        chain=chain,
        log_amplitude=goal.aligned(logs),
        error=goal.error(logs),
        valley_depth=deepest_valley(chain),
        softest_frequency=_softest_frequency(chain),
        reach=turn_reach(reach, backwards),
        history=history,
    )


@eqx.filter_jit
def better(first: Fit, second: Fit) -> Fit:
    return choose(second.error < first.error, second, first)


def _softest_frequency(chain: Chain) -> Array:
    """As in `modes`, whose vectors would take a sixth of design's time to compile."""
    bonds = interleave(*link_partials(chain))
    largest = jnp.max(jnp.abs(bonds))
    return largest * lowest_frequencies(bonds / largest, jnp.asarray(len(chain.choices)), 1)[0]
