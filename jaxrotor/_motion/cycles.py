"""The two signatures of a defect's transport: its rapid cycle and its soft frequency."""

import math
from typing import final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from .._chains.chain import Chain, chain_length
from .._modes import Defect, modes
from .._support.arguments import as_count
from .._support.problems import Problem, first_index, guard, is_traced
from .._support.result import Result
from .prediction import as_fixed_chirality, require_spinner, turns_ahead
from .rigid import period, propagate
from .trajectory import Trajectory, frame_count

_RAPID_SHARE = 0.9


@final
class RapidCycle(Result):
    """The angles of a defect's rotors while the first of them, m, makes one turn.

    Attributes:
        rotors: The rotors, from the defect's `start` to its `peak`.
        states: Their unwrapped angles, one row for each sample. Column i against column 0 is the
            paper's θ_k(θ_m) for k = rotors[i].
        rapid: The shortest range of θ_m in which the valley rotor makes 90% of its turn.
        swept: The range of θ_m that the outgoing soliton covers; the returning one covers the rest.
    """

    rotors: Int[Array, " size"]
    states: Float[Array, "samples size"]
    rapid: Float[Array, " 2"]
    swept: Float[Array, " 2"]


def rapid_cycle(
    chain: Chain, defect: Defect, *, chirality: ArrayLike = 1, samples: int = 512
) -> RapidCycle:
    """The curves θ_k(θ_m) of a defect. It is slow if the soliton sweeps θ_m over the rapid range.

    The defect's rotors are moved on their own through one period. The samples are equally spaced
    in arc length, not in θ_m, so the cycle is resolved however narrow it is. It does not work
    under `jit`, `vmap` or `grad`, and it fails where `propagate` does.

    Args:
        chain: A rotor chain in the spinner phase.
        defect: One of `defects(chain)`.
        chirality: +1 or −1, the sign of rotor 0's velocity, which sets the way θ_m turns.
        samples: The number of samples.

    Example:
        >>> choices = "ababbbbaaaabababaabaabbaaabbaaaabababaababbabaaaa"
        >>> chain = jaxrotor.build_chain(jaxrotor.RotorSystem(), 1.0, choices)
        >>> cycle = jaxrotor.rapid_cycle(chain, jaxrotor.defects(chain)[0])
        >>> bool(cycle.swept[0] < cycle.rapid.mean() < cycle.swept[1])
        True
    """
    n, samples = chain_length(chain), as_count("samples", samples, minimum=2)
    sign = as_fixed_chirality(chirality)
    if not isinstance(defect, Defect) or defect.peak >= n:
        raise ValueError(f"defect must be one of defects(chain), got {defect!r}")
    if is_traced(chain):
        raise ValueError("rapid_cycle cannot run under jit, vmap or grad; call it outside")
    require_spinner(chain)
    first, last = defect.start, defect.peak
    section = Chain(chain.system, chain.states[first : last + 1], chain.choices[first:last])
    sense = sign * (-1) ** first
    times = np.linspace(0, period(section), samples)
    states = propagate(section, times, chirality=sense).states
    turned = np.abs(np.asarray(states - states[:1]))
    rapid = _narrowest(turned[:, 0], turned[:, defect.valley - first])
    swept = [0, turns_ahead(chain, sign)[0][0, first]]

    def angles(turns: ArrayLike | list[float]) -> Array:
        return jnp.sort(states[0, 0] + sense * jnp.asarray(turns, states.dtype))

    return RapidCycle(jnp.arange(first, last + 1), states, angles(rapid), angles(swept))


def _narrowest(driver: np.ndarray, valley: np.ndarray) -> np.ndarray:
    """The turns of the driver between which the valley's rapid share of a turn takes least."""
    valley_laps, driver_laps = (np.append(x, x[1:] + 2 * math.pi) for x in (valley, driver))
    ends = np.interp(valley + _RAPID_SHARE * 2 * math.pi, valley_laps, driver_laps)
    best = np.argmin(ends - driver)
    return np.array([driver[best], ends[best]])


def soft_frequencies(
    trajectory: Trajectory, k: int, *, throw: bool = True
) -> Float[Array, "frames k"]:
    """The k lowest frequencies in every frame, ascending, for unit inertia and stiffness.

    A defect's frequency dips while the soliton teleports across it, and rises into the band during
    slow transport. For elastic motion the tension in the springs is left out.

    Example:
        >>> choices = "ababbbbaaaabababaabaabbaaabbaaaabababaababbabaaaa"
        >>> chain = jaxrotor.build_chain(jaxrotor.RotorSystem(), 1.0, choices)
        >>> motion = jaxrotor.propagate(chain, jnp.linspace(0, 87, 175))
        >>> jaxrotor.soft_frequencies(motion, 2)[0].round(5)
        Array([0.00897, 0.02651], dtype=float64)
    """
    frame_count(trajectory)
    frequencies = _frequencies(trajectory._start, trajectory.states, as_count("k", k))
    failed = jnp.isnan(frequencies).any(axis=1)
    rule = "a frame has no frequencies; modes(trajectory.frame(i), k) tells why"
    problem = Problem(failed, rule, lambda: f"frame {first_index(failed)} failed")
    return guard(frequencies, [problem]) if throw else frequencies


@eqx.filter_jit
def _frequencies(start: Chain, states: Array, k: int) -> Array:
    def lowest(states: Array) -> Array:
        return modes(Chain(start.system, states, start.choices), k, throw=False).frequencies

    return jax.lax.map(lowest, states)
