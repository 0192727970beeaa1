"""Slow or instant, from the chain at rest."""

import math
from typing import Any, Literal, Self, final

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._chains.chain import Chain
from .._chains.profiles import zero_mode
from .._modes import Defect, defects, frequency_rates
from .._modes.matching import round_up
from .._support.arguments import as_option
from .._support.problems import is_traced, raise_known
from .._systems.abstract import prepare
from .._systems.rotor import RotorSystem
from .inputs import as_chirality
from .linkage import linkage_of

_UNDECIDED = math.pi / 2  # a turn this close to π is neither a whole turn nor none
_END_ANGLES = math.pi * np.array([1, 0.5, 1.5])  # the last rotor's turn: halfway, early, late


@final
class Transport(str):
    """The string "slow" or "instant", with the grounds for it.

    Attributes:
        defect: The defect that it describes.
        marginal: Whether the rule is in doubt here.
        evidence: The valley rotor's predicted turn in radians, or dω/dt for the paper's rule.
    """

    defect: Defect
    marginal: bool
    evidence: float

    def __new__(cls, kind: str, defect: Defect, marginal: Any, evidence: float) -> Self:
        self = super().__new__(cls, kind)
        self.defect, self.marginal, self.evidence = defect, bool(marginal), float(evidence)
        return self

    def __getnewargs__(self) -> tuple[Any, ...]:
        return str(self), self.defect, self.marginal, self.evidence

    def __repr__(self) -> str:
        return super().__repr__() + (" (marginal)" if self.marginal else "")


def predict_transport(
    chain: Chain,
    *,
    chirality: ArrayLike = 1,
    min_depth: ArrayLike = 1.0,
    rule: Literal["inverse_branch", "hellmann_feynman"] = "inverse_branch",
) -> list[Transport]:
    """Whether the outgoing soliton will cross each defect slowly or instantly, without moving it.

    The returning soliton does the opposite. The result is a list, in the order of `defects`, so
    this does not work under `jit`, `vmap` or `grad`. Each entry equals "slow" or "instant".

    The inverse-branch rule takes linear time. Behind the soliton, the angles are those that the
    inverse branches give from the right end, and a defect is slow if its valley rotor must turn
    more than π to get there. It is marginal if that turn is within π/2 of π, if it changes sides
    while the soliton turns round at the end, or if rounding decides between 0 and 2π.

    The paper's Hellmann–Feynman rule says slow if the frequency of the defect's soft mode is
    rising. It is marginal if the rate is zero, or another defect lies between it and the soliton.

    By either rule, a defect is marginal if the soliton starts beyond its valley.

    Args:
        chain: A rotor chain in the spinner phase.
        chirality: +1 or −1, the sign of rotor 0's velocity.
        min_depth: As in `defects`.
        rule: "inverse_branch" or "hellmann_feynman".

    Example:
        >>> choices = "ababbbbaaaabababaabaabbaaabbaaaabababaababbabaaaa"
        >>> chain = jaxrotor.build_chain(jaxrotor.RotorSystem(), 1.0, choices)
        >>> jaxrotor.predict_transport(chain), jaxrotor.predict_transport(chain, chirality=-1)
        (['slow', 'instant'], ['instant', 'slow'])
    """
    as_option("rule", rule, ["inverse_branch", "hellmann_feynman"])
    sign = as_fixed_chirality(chirality)
    found = spinner_defects(chain, min_depth)
    if not found:
        return []
    soliton = np.argmax(np.asarray(zero_mode(chain).log_amplitude))
    by_rule = _by_inverse_branches if rule == "inverse_branch" else _by_frequency_rates
    return [
        Transport("slow" if slow else "instant", defect, doubt or defect.valley < soliton, evidence)
        for defect, slow, doubt, evidence in zip(found, *by_rule(chain, sign, found), strict=True)
    ]


def as_fixed_chirality(chirality: ArrayLike) -> int:
    sign, problem = as_chirality(chirality)
    if is_traced(sign):
        raise ValueError("chirality must be a plain 1 or -1 here; it cannot be traced")
    raise_known([problem])
    return int(sign)


def require_spinner(chain: Chain) -> None:
    """Slow and instant mean a whole turn and none, so every rotor must be able to spin."""
    if not isinstance(chain.system, RotorSystem):
        raise ValueError(
            "slow and instant transport are defined for a RotorSystem, but the chain's system is "
            f"a {type(chain.system).__name__}; propagate still gives its motion"
        )
    raise_known(prepare(chain.system, everywhere=True)[1])


def spinner_defects(chain: Chain, min_depth: ArrayLike) -> list[Defect]:
    found = defects(chain, min_depth=min_depth)
    if found:
        require_spinner(chain)
    return found


def turns_ahead(chain: Chain, chirality: int) -> tuple[np.ndarray, np.ndarray]:
    """How far each rotor turns until the last has turned by each of `_END_ANGLES`.

    The second result bounds the rounding error of each turn, before it is reduced modulo 2π.
    """
    turns, errors = _turns_ahead(chain, jnp.asarray(chirality, float))
    return np.asarray(turns), np.asarray(errors)


@eqx.filter_jit
def _turns_ahead(chain: Chain, chirality: Array) -> tuple[Array, Array]:
    system, states, linkage = chain.system, chain.states, linkage_of(chain)
    assert isinstance(system, RotorSystem)
    # Both branches decrease, so neighbouring angles change in opposite directions.
    senses = jnp.where(jnp.arange(len(states)) % 2 == 0, chirality, -chirality)

    def step_back(angle: Array, choice: Array) -> tuple[Array, Array]:
        return (system._inverse(angle, choice),) * 2

    def turns(last_turn: Array) -> Array:
        last = states[-1] + senses[-1] * last_turn
        angles = jax.lax.scan(step_back, last, chain.choices, reverse=True)[1]
        return senses * (jnp.append(angles, last) - states) % (2 * jnp.pi)

    links = linkage.links(states)
    errors = linkage.uncertainty(states, links, links.first_heading(chirality).driver)
    return jax.vmap(turns)(jnp.asarray(_END_ANGLES, states.dtype)), errors


def _by_inverse_branches(chain: Chain, chirality: int, found: list[Defect]) -> tuple[Any, Any, Any]:
    valleys = [defect.valley for defect in found]
    turns, errors = (values[..., valleys] for values in turns_ahead(chain, chirality))
    slow, from_half = turns > math.pi, np.abs(turns[0] - math.pi)
    rounded = ~(math.pi - from_half > 4 * errors)
    return slow[0], (from_half < _UNDECIDED) | (slow[1] != slow[2]) | rounded, turns[0]


def _by_frequency_rates(chain: Chain, chirality: int, found: list[Defect]) -> tuple[Any, Any, Any]:
    numbers = [defect.mode for defect in found]
    k = min(round_up(max(numbers) + 1), len(chain.states) - 1)
    rates = np.asarray(frequency_rates(chain, k, chirality=chirality))[numbers]
    return rates > 0, rates == 0, rates
