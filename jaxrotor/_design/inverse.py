"""From a target profile to a chain: the stages in order."""

import itertools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .._chains.chain import Chain
from .._chains.profiles import zero_mode
from .._modes.landscape import deepest_valley
from .._modes.spectrum import modes
from .._support.arguments import Numbers, as_count, as_key, as_option
from .._support.problems import Problem, guard, is_traced, raise_known
from .._support.progress import progress_bar
from .._systems.abstract import AbstractSystem, prepare
from .direction import is_backwards, turn_goal, turn_path, turn_reach
from .geometry import Bounds, as_geometry
from .goal import Goal, as_goal, checked_target
from .optimizers import Optimizer, as_optimizer
from .result import Design
from .rollouts import Path, follow_policy, follow_switching
from .search import search
from .steepness import warn_if_too_steep
from .table import reach, tabulate
from .training import default_optimizer, train
from .trees import choose, held_fixed

_STEPS, _STEPS_WITH_GEOMETRY = 40, 120
_REACH_CELLS = 2048


class Fit(NamedTuple):
    path: Path
    log_amplitude: Array
    error: Array


def design(
    system: AbstractSystem,
    target: Numbers,
    *,
    key: PRNGKeyArray,
    weights: Numbers | None = None,
    bounds: Bounds | None = None,
    method: str = "search",
    optimizer: Optimizer | None = None,
    steps: int | None = None,
    width: int = 8192,
    progress: bool = True,
    throw: bool = True,
) -> Design:
    """The chain whose zero mode comes closest to a target profile.

    It minimises Σ w (log |δθ| − target − c)² / Σ w over the branches, the first state and the
    constant c. First optax trains a policy that picks each branch from the state and the error so
    far, on the policy's expected error. Then a beam search over exact states ranks its partial
    chains by the cost that the policy expects of them. Time and memory are linear in n.

    A target that is too steep gives the closest chain found and, outside `jit` and `vmap`, a
    warning. The branches are discrete, so the result has no derivative.

    Args:
        system: Any system; rotors must be in the spinner phase.
        target: The natural logarithm of the wanted amplitude, for each rotor.
        key: A JAX random key, which places the first states that are tried.
        weights: How much each rotor counts; 0 leaves it free. The default is equal weights.
        bounds: The parameters to train as well, such as `{"spacing": (0.2, 0.9)}`. They start at
            the system's values and stay in the spinner phase.
        method: "search" runs both stages and "policy" the first alone. "switching" is the paper's
            rule: f_β where the amplitude must rise to meet the target, f_α elsewhere.
        optimizer: Any optax optimiser. The default is Adam with a falling rate; rates near 1 suit.
        steps: How many training steps: by default 40, or 120 with `bounds`.
        width: How many partial chains the search keeps.
        progress: Whether a long run shows a progress bar.
        throw: If false, a failure gives NaN instead of an error.

    Example:
        >>> target = jaxrotor.target_from_peaks(40, [20], slope=0.35)
        >>> result = jaxrotor.design(jaxrotor.RotorSystem(), target, key=jax.random.key(0))
        >>> print(result.error < 0.2, result.log_amplitude.argmax())
        True 20
    """
    key, width = as_key(key), as_count("width", width)
    method = as_option("method", method, ("search", "policy", "switching"))
    _, problems = prepare(system, everywhere=True)
    logs, given_weights, bad_target = checked_target(target, weights)
    geometry, bad_bounds = as_geometry(system, bounds)
    if method == "switching" and (bounds or optimizer is not None or steps is not None):
        raise ValueError("method='switching' trains nothing; leave out bounds, optimizer and steps")
    usual_steps = _STEPS_WITH_GEOMETRY if bounds else _STEPS
    steps = as_count("steps", usual_steps if steps is None else steps)
    optimizer = as_optimizer(optimizer, default_optimizer(steps))
    problems += bad_target + bad_bounds
    raise_known(problems, throw)

    geometry, logs, given_weights = held_fixed((geometry, logs, given_weights))
    goal, backwards = _aim(geometry.given, logs, given_weights, jnp.asarray(method != "switching"))
    offset = jax.random.uniform(key)
    if method == "switching":
        system, history = geometry.given, jnp.zeros(0)
        ready, _ = prepare(system, everywhere=True)
        paths = {"switching": follow_switching(ready, goal, offset)}
    else:
        with progress_bar(steps, "training", "step", show=progress and not is_traced(goal)) as bar:
            policy, history = train(geometry, goal, optimizer, steps, bar.update)
            system = policy.system
            ready, _ = prepare(system, everywhere=True)
            paths = {"policy": follow_policy(ready, goal, policy, offset)}
            if method == "search":
                bar.set_description("searching", refresh=False)
                bar.update(0)
                paths["search"] = jax.block_until_ready(search(ready, goal, policy, width, offset))
        rule = "the training broke down; lower the optimizer's rate, and check the target's scale"
        problems.append(Problem(~jnp.isfinite(history), rule))

    fits = [_measure(system, goal, path, backwards) for path in paths.values()]
    best_so_far = list(itertools.accumulate(fits, _better))
    best = best_so_far[-1]
    chain = Chain(system, *best.path)
    limits = turn_reach(reach(tabulate(ready, _REACH_CELLS)), backwards)
    result = Design(
        chain=chain,
        error=best.error,
        stage_errors={stage: fit.error for stage, fit in zip(paths, best_so_far, strict=True)},
        history=history,
        target=logs,
        weights=given_weights,
        log_amplitude=best.log_amplitude,
        reachable_slopes=limits.slopes,
        valley_depth=deepest_valley(chain),
        softest_frequency=modes(chain, 1, throw=False).frequencies[0],
    )
    rule = "no chain has a finite error; check the target's scale, and for slopes of 0 or ∞"
    result = guard(result, [*problems, Problem(~jnp.isfinite(result.error), rule)], throw)
    if not is_traced(result) and jnp.isfinite(result.error):
        warn_if_too_steep(logs, given_weights, limits)
    return result


@eqx.filter_jit
def _aim(
    system: AbstractSystem, target: Array, weights: Array, may_turn: Array
) -> tuple[Goal, Array]:
    goal = as_goal(target, weights)
    backwards = may_turn & is_backwards(system, goal)
    return turn_goal(goal, backwards), backwards


@eqx.filter_jit
def _measure(system: AbstractSystem, goal: Goal, path: Path, backwards: Array) -> Fit:
    """Turn a stage's chain the way that the user asked for, and measure it from its own states."""
    goal, path = turn_goal(goal, backwards), turn_path(system, path, backwards)
    logs = zero_mode(Chain(system, *path)).log_amplitude
    return Fit(path, goal.aligned(logs), goal.error(logs))


@jax.jit
def _better(first: Fit, second: Fit) -> Fit:
    return choose(second.error < first.error, second, first)
