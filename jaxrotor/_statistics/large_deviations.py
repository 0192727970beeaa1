"""How rare it is for a chain to grow at other than the mean rate."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from .._support.arguments import Numbers, as_floats
from .._support.precision import is_float64
from .._support.problems import Problem, guard
from .._systems.abstract import AbstractSystem
from .._systems.probabilities import Probs
from .._systems.roots import implicit_root, value_and_slope
from .exponent import stationary_average
from .steady_state import not_converged, settled_mass
from .transitions import DEFAULT_BINS, POINTS_PER_CELL, Transitions, transitions

_LARGEST_ORDER = 64.0
_MOST_SECANT_STEPS = 60


def generalized_lyapunov(
    system: AbstractSystem,
    q: Numbers,
    probs: Probs = None,
    *,
    bins: int = DEFAULT_BINS,
    throw: bool = True,
) -> Array:
    """L(q) = lim (1/n) log E |δθ_n / δθ_0|^q, for one order q or an array of them.

    It is the logarithm of the leading eigenvalue of the transfer operator weighted by |f′|^q. A
    large |q| picks out a few trajectories, which the grid resolves less well: ask
    `discretization_error`. The other arguments are those of `lyapunov`.

    Example:
        >>> print(f"{jaxrotor.generalized_lyapunov(jaxrotor.RotorSystem(), 0.25):.5f}")
        -0.06428
    """
    orders = as_floats("q", q)
    moves, problems = transitions(system, probs, bins, throw)
    values = _for_each(_cumulant, moves, orders, throw)
    problems += [Problem(~jnp.isfinite(orders), "q must be finite"), not_converged(values)]
    return guard(values, problems, throw)


def lyapunov_variance(
    system: AbstractSystem, probs: Probs = None, *, bins: int = DEFAULT_BINS, throw: bool = True
) -> Array:
    """L″(0): the variance of log |δθ_n / δθ_0| per step in a long chain, correlations included.

    A slope of zero gives inf. The arguments are those of `lyapunov`.

    Example:
        >>> print(f"{jaxrotor.lyapunov_variance(jaxrotor.RotorSystem()):.4f}")
        0.3511
    """
    moves, problems = transitions(system, probs, bins, throw)
    mean = stationary_average(moves, moves.exponents, problems, throw)
    variance = jnp.where(jnp.isinf(mean), jnp.inf, _variance(moves, mean, throw))
    return guard(variance, [not_converged(mean, variance)], throw)


def rate_function(
    system: AbstractSystem,
    exponent: Numbers,
    probs: Probs = None,
    *,
    bins: int = DEFAULT_BINS,
    throw: bool = True,
) -> Array:
    """I(s) = sup_q [q s − L(q)]: n rotors have the mean exponent s with a chance near exp(−n I).

    It is 0 at s = λ̄, and inf for an exponent that no long chain has. It fails at the very edge of
    the attainable range, where |q| would exceed 64. `exponent` may be an array; the other
    arguments are those of `lyapunov`.

    Example:
        >>> print(f"{jaxrotor.rate_function(jaxrotor.RotorSystem(), 0.0):.5f}")
        0.08917
    """
    wanted = as_floats("exponent", exponent)
    moves, problems = transitions(system, probs, bins, throw)
    rates = _for_each(_rate, moves, wanted, throw)
    rule = (
        "the search for the rate did not converge; the exponent is at the edge of what long chains "
        "attain, or the process mixes too slowly"
    )
    problems += [
        Problem(~jnp.isfinite(wanted), "exponent must be finite"),
        Problem(jnp.isnan(rates), rule),
    ]
    return guard(rates, problems, throw)


def protection_rate(
    system: AbstractSystem, probs: Probs = None, *, bins: int = DEFAULT_BINS, throw: bool = True
) -> Array:
    """I = −min L(q): stochastic protection as a number.

    The chance that n rotors are polarized against the sign of λ̄ falls as exp(−I n), up to a power
    of n. It is inf if that never happens. The arguments are those of `lyapunov`.

    Example:
        >>> print(f"{jaxrotor.protection_rate(jaxrotor.RotorSystem()):.5f}")
        0.08917
    """
    return rate_function(system, 0.0, probs, bins=bins, throw=throw)


@eqx.filter_jit
def _for_each(
    function: Callable[[Transitions, Array, bool], Array],
    moves: Transitions,
    values: Array,
    throw: bool,
) -> Array:
    results = jax.lax.map(lambda value: function(moves, value, throw), values.ravel())
    return results.reshape(values.shape)


def _finite_exponents(moves: Transitions) -> Array:
    return jnp.where(jnp.isfinite(moves.exponents), moves.exponents, 0)


def _cumulant(moves: Transitions, q: Array, throw: bool) -> Array:
    # The logarithm of |f′|^q for each move, where 0^0 = 1.
    singular = jnp.isinf(moves.exponents) & (q != 0)
    tilt = q * _finite_exponents(moves)
    tilt = jnp.where(singular, jax.lax.stop_gradient(q * moves.exponents), tilt)
    diverges = jnp.any((tilt == jnp.inf) & (moves.weights > 0))
    vanishes = jnp.all((tilt == -jnp.inf) | (moves.weights == 0))
    tilt = jnp.where((tilt == jnp.inf) | vanishes, 0, tilt)

    largest = jax.lax.stop_gradient(jnp.max(tilt))
    tilted = dataclasses.replace(moves, weights=moves.weights * jnp.exp(tilt - largest))
    mass = settled_mass(tilted, throw)
    value = largest + jnp.log(jnp.sum(mass[:, None] * tilted.weights))
    return jnp.where(diverges, jnp.inf, jnp.where(vanishes, -jnp.inf, value))


@eqx.filter_jit
def _variance(moves: Transitions, mean: Array, throw: bool) -> Array:
    """The derivative at q = 0 of L′(q), from that of the density alone."""
    excess = _finite_exponents(moves) - jnp.where(jnp.isinf(mean), 0, mean)

    def mass_at(q: Array) -> Array:
        tilted = dataclasses.replace(moves, weights=moves.weights * jnp.exp(q * excess))
        return settled_mass(tilted, throw)

    mass, shift = value_and_slope(mass_at, jnp.zeros_like(mean))
    per_cell = jnp.sum(moves.weights * excess, axis=1)
    return jnp.maximum(moves.average(mass, excess**2) + 2 * jnp.sum(shift * per_cell), 0)


def _rate(moves: Transitions, exponent: Array, throw: bool) -> Array:
    def gain(q: Array) -> Array:
        return q * exponent - _cumulant(moves, q, throw=False)

    # A long chain that has the exponent can be had by drawing the rarest branch every time, from
    # a start fine enough for the steepest slope. Nothing attainable costs more than that.
    possible = moves.weights > 0
    rarest = jnp.min(jnp.where(possible, moves.weights * POINTS_PER_CELL, 1))
    steepest = jnp.max(jnp.where(possible, _finite_exponents(moves), 0), initial=0)
    most = jax.lax.stop_gradient(steepest - jnp.log(rarest) + 0.1)
    beyond = jnp.all(~possible | (moves.exponents < exponent - _slope_tolerance())) | jnp.all(
        ~possible | (moves.exponents > exponent + _slope_tolerance())
    )

    def stationarity(q: Array) -> tuple[Array, Array]:
        return value_and_slope(gain, q)[::-1]

    def search(_: Callable[[Array], Array], start: Array) -> Array:
        return _maximise(stationarity, start, most, skip=beyond)

    order = implicit_root(lambda q: stationarity(q)[0], jnp.zeros_like(exponent), search)
    unattainable = beyond | jnp.isinf(order)
    return jnp.where(unattainable, jnp.inf, jnp.maximum(gain(jnp.where(unattainable, 0, order)), 0))


def _slope_tolerance() -> float:
    return 1e-8 if is_float64() else 3e-4


def _maximise(
    slope_and_value: Callable[[Array], tuple[Array, Array]],
    start: Array,
    most: ArrayLike,
    skip: Array,
) -> Array:
    """Where a concave function peaks: inf if it climbs past `most`, and NaN if that is not found.

    Secant steps, kept inside the bracket found so far. Newton's would cost second derivatives.
    """

    def unfinished(state: tuple[Array, ...]) -> Array:
        q, _, slope, value, _, _, count = state
        climbing = (jnp.abs(slope) > _slope_tolerance()) & (value <= most) & ~skip
        return climbing & (jnp.abs(q) <= _LARGEST_ORDER) & (count < _MOST_SECANT_STEPS)

    def improve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        q, previous_q, previous_slope, _, low, high, count = state
        slope, value = slope_and_value(q)
        low, high = jnp.where(slope > 0, q, low), jnp.where(slope > 0, high, q)
        secant = q - slope * (q - previous_q) / (slope - previous_slope)
        reach = jnp.maximum(jnp.abs(q), 0.5)
        fallback = jnp.clip((low + high) / 2, q - reach, q + reach)
        trusted = (secant > low) & (secant < high) & (jnp.abs(secant - q) <= reach)
        return jnp.where(trusted, secant, fallback), q, slope, value, low, high, count + 1

    infinity = jnp.full_like(start, jnp.inf)
    state: tuple[Array, ...] = (start, start, infinity, start, -infinity, infinity, jnp.array(0))
    _, q, slope, value, low, high, _ = jax.lax.while_loop(unfinished, improve, state)
    found = (jnp.abs(slope) <= _slope_tolerance()) | (high - low <= _slope_tolerance())
    return jnp.where(value > most, jnp.inf, jnp.where(found, q, jnp.nan))
