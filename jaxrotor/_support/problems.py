"""One way to fail, whether values are concrete or traced.

Kernels never raise. They return what they computed and flags for what went wrong; the public
function turns each flag into a `Problem` and calls `guard` once, on the way out.
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike

Tree = TypeVar("Tree")


class Problem(NamedTuple):
    """Something that may have gone wrong.

    Attributes:
        bad: True, anywhere, if it did.
        rule: What must hold and the remedy. It is fixed text, so it serves under a trace.
        detail: Names the offending values. It is called only if `bad` is concrete and true.
    """

    bad: ArrayLike
    rule: str
    detail: Callable[[], str] | None = None

    def message(self) -> str:
        try:
            return self.rule if self.detail is None else f"{self.detail()}: {self.rule}"
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError):
            return self.rule  # under `grad` a flag can be concrete while its values are not


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def first_index(mask: ArrayLike) -> int:
    """The flat index of the first true entry of a concrete mask."""
    return int(np.argmax(np.asarray(mask)))


def first_value(values: ArrayLike, mask: ArrayLike) -> Any:
    """The first of `values` where a concrete mask is true."""
    return np.broadcast_to(np.asarray(values), np.shape(mask)).flat[first_index(mask)]


def raise_known(problems: Iterable[Problem], throw: bool = True) -> None:
    """Raise for the first problem that is already known to be real, before any costly work."""
    if not throw:
        return
    for problem in problems:
        if not is_traced(problem.bad) and np.any(np.asarray(problem.bad)):
            raise ValueError(problem.message())


def guard(value: Tree, problems: Iterable[Problem], throw: bool = True) -> Tree:
    """Return `value` only if none of the problems is real.

    A concrete problem raises `ValueError` and a traced one goes through `equinox.error_if`. With
    `throw=False` the floating-point leaves become NaN instead, and no host callback is staged.
    """
    problems = list(problems)
    raise_known(problems, throw)
    if throw:
        for problem in problems:
            if is_traced(problem.bad):
                value = eqx.error_if(value, problem.bad, problem.rule)
        return value

    bad = jnp.zeros((), bool)
    for problem in problems:
        bad |= jnp.any(problem.bad)

    def spoil(leaf: Any) -> Any:
        if not eqx.is_inexact_array(leaf):
            return leaf
        # A product, where a select would give a bad result a plausible derivative of zero.
        return leaf * jnp.where(bad, jnp.nan, 1).astype(leaf.dtype)

    return jax.tree.map(spoil, value)
