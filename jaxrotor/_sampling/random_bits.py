"""Each chain's random numbers, as a pure function of the key, its number and the step.

Nothing here depends on which block, device or process a chain falls in.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, UInt32

WORD = 32  # bits in a random word, and so steps in a chunk

_DIGITS = 32  # of a probability
_START_SLOT = 2**32 - 1
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


class Words(NamedTuple):
    """64 bits, in a form that exists at either precision."""

    high: UInt32[Array, "..."]
    low: UInt32[Array, "..."]


def threefry(key: Words, first: ArrayLike, second: ArrayLike) -> Words:
    """Threefry-2x32 with 20 rounds (Salmon et al., 2011): JAX's own generator, bit for bit.

    It is written out because on a CPU JAX's version is a loop that XLA cannot fuse.
    """
    keys = (key.high, key.low, key.high ^ key.low ^ jnp.uint32(0x1BD11BDA))
    x, y = jnp.asarray(first, jnp.uint32) + keys[0], jnp.asarray(second, jnp.uint32) + keys[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = x ^ ((y << bits) | (y >> (WORD - bits)))
        x, y = x + keys[group % 3], y + keys[(group + 1) % 3] + group
    return Words(x, y)


@jax.jit
def seed_words(key: PRNGKeyArray) -> Words:
    return Words(*jax.random.bits(key, (2,), jnp.uint32))


def chain_keys(seed: Words, first: Words, offsets: Array) -> Words:
    """The keys of the chains numbered `first + offsets`, which may pass 2³²."""
    low = first.low + offsets.astype(jnp.uint32)
    return threefry(seed, first.high + (low < first.low).astype(jnp.uint32), low)


def start_fractions(keys: Words) -> Float[Array, " lane"]:
    """Where in the domain each chain starts."""
    high, low = threefry(keys, 0, jnp.uint32(_START_SLOT))
    return (high.astype(float) + low.astype(float) * 2.0**-WORD) * 2.0**-WORD


def step_uniforms(keys: Words, chunk: Array, step: Array) -> Float[Array, " lane"]:
    """A number in [0, 1) for one step, where the chances depend on the state."""
    bits = min(WORD, jnp.finfo(jnp.result_type(float)).nmant + 1)
    return (threefry(keys, chunk, _DIGITS + step).high >> (WORD - bits)).astype(float) * 2.0**-bits


def choice_words(keys: Words, chunk: Array, weights: Array) -> list[UInt32[Array, " lane"]]:
    """The choices for a chunk of 32 steps: that of step i is the sum of bit i over these words.

    Step i draws a number U whose binary digits are bit i of successive random words, and takes the
    branch in whose share of [0, 1) it falls. Comparing digit by digit serves all 32 steps at once,
    and stops where the probability's digits do: ½ needs one word, and no probability over 32.
    """
    cumulative = jnp.cumsum(jax.lax.stop_gradient(weights))
    return [_at_least(keys, chunk, bound / cumulative[-1]) for bound in cumulative[:-1]]


def _at_least(keys: Words, chunk: Array, bound: Array) -> Array:
    powers = jnp.array([2.0**place for place in range(1, _DIGITS + 1)])
    digits = jnp.floor(bound * powers) % 2 == 1
    pairs = (jnp.max(jnp.where(digits, jnp.arange(1, _DIGITS + 1), 0)) + 1) // 2

    def compare_pair(done: Array, at_least: Array) -> Array:
        pair = pairs - 1 - done  # from the last digit to the first, which has the final say
        high, low = threefry(keys, chunk, pair)
        at_least = jnp.where(digits[2 * pair + 1], low & at_least, low | at_least)
        return jnp.where(digits[2 * pair], high & at_least, high | at_least)

    equal_so_far = ~jnp.zeros_like(keys.low)
    return jnp.where(bound >= 1, 0, jax.lax.fori_loop(0, pairs, compare_pair, equal_so_far))
