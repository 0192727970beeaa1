"""Chains as versioned JSON files."""

import hashlib
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._support.files import PathLike, dump_document, parse_document, write_text
from .._support.precision import epsilon, warn_unless_float64
from .._support.problems import first_index, is_traced, raise_known
from .._systems.abstract import AbstractSystem, prepare
from .._systems.rotor import RotorSystem
from .build import chain_from_states, identify_links
from .chain import Chain, chain_length

_FORMAT = "jaxrotor chain"
_VERSION = 1
_LENGTHS = ("spring_length", "radius", "spacing")


def save(path: PathLike, chain: Chain) -> None:
    """Write a chain as JSON, exact to the bit. The file appears whole or not at all.

    Of a user's own system only the kind and domain are written, never code.

    Example:
        >>> chain = jaxrotor.random_chain(jaxrotor.RotorSystem(), 50, key=jax.random.key(0))
        >>> jaxrotor.save("chain.json", chain)
        >>> bool((jaxrotor.load("chain.json").states == chain.states).all())
        True
    """
    if isinstance(path, Chain):
        raise ValueError("the path comes first: save(path, chain)")
    chain_length(chain)
    if is_traced(chain):
        raise ValueError("a traced chain cannot be saved; call save outside jit, vmap and grad")
    states = np.asarray(chain.states)
    ready, problems = prepare(chain.system)
    raise_known(problems)
    misses = np.asarray(identify_links(ready, jnp.asarray(states, float))[1], float)
    if not (np.isfinite(states).all() and np.isfinite(misses).all()):
        raise ValueError("chain has states that are not finite, or that nothing can follow")

    system = _describe(chain.system)
    fields = {
        "system": system,
        "precision": states.dtype.name,
        # Measured or elastic chains are strained, and must load as they were saved.
        "tolerance": max(float(np.finfo(states.dtype).eps) ** 0.5, 2 * misses.max(initial=0)),
        "choices": np.asarray(chain.choices).tolist(),
        "states": states.tolist(),
        "sha256": _checksum(system, states, np.asarray(chain.choices)),
    }
    write_text(path, dump_document(_FORMAT, _VERSION, fields))


def load(path: PathLike, system: AbstractSystem | None = None) -> Chain:
    """Read a chain that `save` wrote, and check its constraints and checksum.

    Args:
        path: The file.
        system: The system of a chain that is not made of rotors, since files hold no code.
    """
    document = parse_document(path, Path(path).expanduser().read_bytes(), _FORMAT, _VERSION)
    saved, states, choices, tolerance = _fields(path, document)
    if document.get("precision") == "float64":
        warn_unless_float64("a chain that was saved in float64 loses digits in float32")
    try:
        system = _system_for(saved, system)
        chain = chain_from_states(system, states, tolerance=max(tolerance, epsilon() ** 0.5))
        _check_choices(chain, choices, tolerance)
    except ValueError as error:
        raise ValueError(f"{path} does not load: {error}") from None
    if document.get("sha256") != _checksum(saved, states, choices):
        raise ValueError(
            f"{path} was edited or damaged: its angles, choices or geometry do not match its "
            "checksum; to use angles of your own, pass them to chain_from_states"
        )
    return Chain(system, chain.states, jnp.asarray(choices, jnp.int32))


def _describe(system: AbstractSystem) -> dict[str, Any]:
    if isinstance(system, RotorSystem):
        return {"type": "RotorSystem"} | {name: float(getattr(system, name)) for name in _LENGTHS}
    return {
        "type": type(system).__name__,
        "num_branches": system.num_branches,
        "domain": list(system.domain),
        "periodic": system.periodic,
    }


def _checksum(system: dict[str, Any], states: np.ndarray, choices: np.ndarray) -> str:
    """Of the numbers and not the text, so that a reformatted file still loads."""
    lengths = [system[name] for name in _LENGTHS if name in system]
    return hashlib.sha256(np.hstack([lengths, states, choices]).astype("<f8").tobytes()).hexdigest()


def _fields(
    path: PathLike, document: dict[str, Any]
) -> tuple[dict[str, Any], np.ndarray, np.ndarray, float]:
    def are_numbers(values: Any) -> bool:
        return isinstance(values, list) and all(
            type(value) in (int, float) and abs(value) < 1e300 for value in values
        )

    system, states, choices, tolerance = map(
        document.get, ("system", "states", "choices", "tolerance")
    )
    well_formed = {
        "system": isinstance(system, dict) and are_numbers([system.get(x, 0) for x in _LENGTHS]),
        "states": are_numbers(states),
        "choices": are_numbers(choices),
        "tolerance": are_numbers([tolerance]),
    }
    for name, good in well_formed.items():
        if not good:
            raise ValueError(f'{path} is damaged: "{name}" is missing, or not finite numbers')
    states, choices = np.array(states, float), np.array(choices, float)
    if len(choices) != len(states) - 1:
        raise ValueError(f"{path} is damaged: it has {len(states)} states, {len(choices)} choices")
    return document["system"], states, choices, document["tolerance"]


def _system_for(saved: dict[str, Any], given: AbstractSystem | None) -> AbstractSystem:
    if given is not None:
        return given
    kind = saved.get("type")
    if kind in ("MapSystem", "ConstraintSystem"):
        raise ValueError(f"it is a chain of a {kind}; pass that to load(path, system)")
    if kind != "RotorSystem":
        raise ValueError(f"its system has the unknown type {kind!r}")
    return RotorSystem(*(saved.get(name, np.nan) for name in _LENGTHS))


def _check_choices(chain: Chain, choices: np.ndarray, tolerance: float) -> None:
    """Where two branches meet, either choice is right; elsewhere only the inferred one is."""
    differs = choices != np.asarray(chain.choices)
    if not differs.any():
        return
    space = chain.system._space
    following = chain.system.step(chain.states[:-1], choices, throw=False)
    misses = np.abs(space.difference(following, chain.states[1:])) / space.length
    wrong = differs & ~(misses <= tolerance**0.5)
    if wrong.any():
        spring = first_index(wrong)
        raise ValueError(
            f"spring {spring} has the choice {choices[spring]:g}, but its states lie on branch "
            f"{chain.choices[spring]}"
        )
