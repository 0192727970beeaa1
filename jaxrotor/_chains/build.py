"""The ways to make a chain."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .._support.arguments import Numbers, as_array, as_count, as_floats, as_key
from .._support.precision import epsilon
from .._support.problems import Problem, first_index, guard, raise_known
from .._systems.abstract import AbstractSystem, outside_domain, prepare
from .._systems.choices import Choices, as_choices
from .._systems.probabilities import Chances, Probs, as_chances
from .chain import Chain


def build_chain(
    system: AbstractSystem, start: ArrayLike, choices: Choices, *, throw: bool = True
) -> Chain:
    """The chain that starts at a state and follows the given branches.

    Args:
        system: Any system. Outside the spinner phase the choices may lead to a dead end.
        start: The first state.
        choices: One for each spring: integers from 0, or a string such as "abba".
        throw: If false, a failure gives NaN states instead of an error.

    Example:
        >>> jaxrotor.build_chain(jaxrotor.RotorSystem(), 0.0, "ab").states.round(4)
        Array([0.    , 1.7003, 2.2092], dtype=float64)
    """
    ready, problems = prepare(system)
    numbers, unknown = as_choices("choices", choices, system.num_branches)
    if numbers.ndim != 1:
        raise ValueError(f"choices must be a string or a 1D sequence, got shape {numbers.shape}")
    first = as_floats("start", start, ndim=0)
    problems += [unknown, outside_domain(system, "start", first)]
    raise_known(problems, throw)
    return _checked(system, *_follow_choices(ready, first, numbers), problems, throw)


def random_chain(
    system: AbstractSystem, n: int, *, key: PRNGKeyArray, probs: Probs = None, throw: bool = True
) -> Chain:
    """A chain with a uniform first state and independently drawn branches.

    Args:
        system: Any system; rotors must be in the spinner phase.
        n: The number of rotors.
        key: A JAX random key.
        probs: One weight for each branch, or a function of the state that gives them. The default
            is equal weights.
        throw: If false, a failure gives NaN states instead of an error.

    Example:
        >>> chain = jaxrotor.random_chain(jaxrotor.RotorSystem(), 50, key=jax.random.key(0))
        >>> chain.states.shape, chain.choices.shape
        ((50,), (49,))
    """
    n, key = as_count("n", n), as_key(key)
    ready, problems = prepare(system, everywhere=True)
    chances, bad_probs = as_chances(system, probs)
    problems += bad_probs
    raise_known(problems, throw)
    return _checked(system, *follow_chances(ready, chances, n, key), problems, throw)


def spliced_chain(
    system: AbstractSystem, start: ArrayLike, grow: Numbers, *, throw: bool = True
) -> Chain:
    """The chain that follows the growing map f_β where `grow` is true and f_α elsewhere.

    For rotors f_α is branch a where cos θ > 0 and branch b elsewhere, and f_β is the other branch.
    For other systems f_α takes the flattest branch at each state and f_β the steepest.

    Args:
        system: Any system.
        start: The first state.
        grow: One boolean for each spring.
        throw: If false, a failure gives NaN states instead of an error.

    Example:
        >>> valley = jaxrotor.spliced_chain(jaxrotor.RotorSystem(), 1.0, [False] * 30 + [True] * 30)
        >>> int(jaxrotor.zero_mode(valley).log_amplitude.argmin())
        32
    """
    ready, problems = prepare(system)
    flags = as_array("grow", grow, "biuf", "one boolean for each spring")
    if flags.ndim != 1:
        raise ValueError(f"grow must be one boolean for each spring, got shape {flags.shape}")
    first = as_floats("start", start, ndim=0)
    problems.append(outside_domain(system, "start", first))
    if flags.dtype != bool:
        problems.append(Problem((flags != 0) & (flags != 1), "grow must hold only True and False"))
    raise_known(problems, throw)
    return _checked(
        system, *_follow_splice(ready, first, jnp.asarray(flags, bool)), problems, throw
    )


def chain_from_states(
    system: AbstractSystem, states: Numbers, *, tolerance: float | None = None, throw: bool = True
) -> Chain:
    """A chain with exactly these states, checked, and the choices that they imply.

    Args:
        system: Any system.
        states: The angles. They are kept as given, unwrapped or not.
        tolerance: The largest strain allowed in a spring; for other systems, the largest miss as a
            fraction of the domain. The default is the square root of machine epsilon.
        throw: If false, a failure gives NaN states instead of an error.

    Example:
        >>> system = jaxrotor.RotorSystem()
        >>> jaxrotor.chain_from_states(system, [0.0, system.step(0.0, "b")]).choices
        Array([1], dtype=int32)
    """
    ready, problems = prepare(system)
    given = as_floats("states", states, ndim=1)
    if len(given) == 0:
        raise ValueError("states is empty: a chain needs at least one rotor")
    limit = as_floats("tolerance", epsilon() ** 0.5 if tolerance is None else tolerance, ndim=0)
    choices, misses = identify_links(ready, given)
    broken = ~(misses <= limit)

    def detail() -> str:
        j = first_index(broken)
        return (
            f"states {j} and {j + 1} ({given[j]:.9g}, {given[j + 1]:.9g}) break spring {j} "
            f"by {misses[j]:.2g}, more than tolerance={limit:.2g}"
        )

    rule = "neighbouring states must satisfy the constraint; check the geometry and use radians"
    problems += [outside_domain(system, "states", given), Problem(broken, rule, detail)]
    return Chain(system, guard(given, problems, throw), choices)


def _follow(
    system: AbstractSystem, start: Array, pick: Callable[[Array, Array], Array], cues: Array
) -> tuple[Array, Array]:
    """The states and choices when `pick(state, cue)` chooses each branch."""

    def add_rotor(x: Array, cue: Array) -> tuple[Array, tuple[Array, Array]]:
        choice = pick(x, cue)
        y = system._step(x, choice)
        return y, (y, choice)

    first = system._space.wrap(start)
    added: tuple[Array, Array] = jax.lax.scan(add_rotor, first, cues)[1]
    rest, choices = added
    return jnp.concatenate([first[None], rest]), choices


@eqx.filter_jit
def _follow_choices(system: AbstractSystem, start: Array, choices: Array) -> tuple[Array, Array]:
    return _follow(system, start, lambda _, choice: choice, choices)


@eqx.filter_jit
def _follow_splice(system: AbstractSystem, start: Array, grow: Array) -> tuple[Array, Array]:
    return _follow(system, start, system._spliced_choice, grow)


@eqx.filter_jit
def follow_chances(
    system: AbstractSystem, chances: Chances, n: int, key: PRNGKeyArray
) -> tuple[Array, Array]:
    uniforms = jax.random.uniform(key, (n,))
    start = system._space.low + system._space.length * uniforms[0]
    return _follow(system, start, chances.draw, uniforms[1:])


@eqx.filter_jit
def identify_links(system: AbstractSystem, states: Array) -> tuple[Array, Array]:
    states = jax.lax.stop_gradient(states)
    return jax.vmap(system._identify)(states[:-1], states[1:])


def _checked(
    system: AbstractSystem, states: Array, choices: Array, problems: list[Problem], throw: bool
) -> Chain:
    dead = jnp.isnan(states)

    def detail() -> str:
        j = first_index(dead) - 1
        return f"nothing follows rotor {j}, at {states[j]:g}, on branch {choices[j]}"

    rule = (
        f"the chain reached a dead end or left the domain {system._space}; "
        "rotors have dead ends unless spacing < spring_length < 2·radius − spacing"
    )
    return Chain(system, guard(states, [*problems, Problem(dead, rule, detail)], throw), choices)
