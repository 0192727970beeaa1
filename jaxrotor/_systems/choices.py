"""Branch choices, given as integers from 0 or as letters from "a"."""

import string
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .._support.arguments import as_array
from .._support.problems import Problem, first_index, first_value

Choices = ArrayLike | str | Sequence[int] | Sequence[str]


def as_choices(name: str, choices: Choices, num_branches: int) -> tuple[Array, Problem]:
    """Choices as int32, and the problem that one of them may name no branch."""
    letters = string.ascii_lowercase[:num_branches]
    rule = f"a choice is an integer from 0 to {num_branches - 1} or one of the letters {letters!r}"
    if isinstance(choices, str | list | tuple) and all(isinstance(c, str) for c in choices):
        numbers = {letter: number for number, letter in enumerate(letters)}
        for position, letter in enumerate(choices):
            if letter not in numbers:
                raise ValueError(f"{name} has {letter!r} at position {position}: {rule}")
        choices = np.array([numbers[letter] for letter in choices], np.int32)

    given = as_array(name, choices, "biuf", "integers or letters")
    given = given.astype(np.int32) if given.dtype == bool else given
    unknown = ~((given >= 0) & (given < num_branches) & (given % 1 == 0))

    def detail() -> str:
        where = f" at position {first_index(unknown)}" if given.ndim else ""
        return f"{name} has {first_value(given, unknown)}{where}"

    known = (np if isinstance(given, np.ndarray) else jnp).where(unknown, 0, given)
    return jnp.asarray(known, jnp.int32), Problem(unknown, rule, detail)


def as_choice(name: str, choice: Choices, num_branches: int) -> tuple[Array, Problem]:
    """Like `as_choices`, but a single letter is a scalar."""
    numbers, problem = as_choices(name, choice, num_branches)
    return (numbers[0] if isinstance(choice, str) and len(choice) == 1 else numbers), problem
