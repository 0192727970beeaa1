"""A progress bar for compiled time loops."""

import functools
import math
from typing import Any

import diffrax
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Array
from tqdm import tqdm

from .._support.problems import is_traced
from .._support.progress import progress_bar

STEPS_PER_REPORT = 1000

_bars: dict[str, tqdm] = {}


def shows_progress(progress: bool | None, *arguments: Any) -> bool:
    """By default only a plain call gets a bar, so no callback ends up in a user's program."""
    if progress is None:
        return not is_traced(arguments, jnp.zeros(1))
    return bool(progress)


def report(label: str, steps_before: Array, steps: Array, time: Array, end: Array) -> None:
    """Move the bar to `time` out of `end` (inf if unknown), if enough steps have passed."""
    due = eqxi.unvmap_any(steps // STEPS_PER_REPORT > steps_before // STEPS_PER_REPORT)
    values = [eqxi.unvmap_max(jax.lax.stop_gradient(x).astype(int)) for x in (steps, time)]
    total = eqxi.unvmap_max(jax.lax.stop_gradient(jnp.where(jnp.isinf(end), 0, end)).astype(int))
    move = functools.partial(_move, label)
    jax.lax.cond(due, lambda: jax.debug.callback(move, *values, total), lambda: None)


def finish(label: str, steps: Array) -> None:
    """Remove the bar. A run too short to have had one does not call the host."""
    shown = eqxi.unvmap_any(steps >= STEPS_PER_REPORT)
    close = functools.partial(_close, label)
    jax.lax.cond(shown, lambda: jax.debug.callback(close), lambda: None)


class SolveMeter(diffrax.AbstractProgressMeter):
    """The same bar for one `diffrax.diffeqsolve` out of several. Its state counts the steps."""

    label: str
    steps: Array
    begin: Array
    end: Array
    last_time: Array

    def init(self) -> Array:
        return self.steps

    def step(self, state: Array, progress: Any) -> Array:
        time = self.begin + progress * (self.end - self.begin)
        report(self.label, state, state + 1, time, self.last_time)
        return state + 1

    def close(self, state: Array) -> None:
        """The bar outlives this solve; `finish` removes it."""


def _move(label: str, steps: Array, time: Array, end: Array) -> None:
    if int(steps) < 2 * STEPS_PER_REPORT:
        _close(label)  # an interrupted run may have left its bar
    if label not in _bars:
        total = int(end) or math.inf
        _bars[label] = progress_bar(total, label, " time", show=True, done=int(time))
    _bars[label].update(int(time) - _bars[label].n)


def _close(label: str) -> None:
    if label in _bars:
        _bars.pop(label).close()
