"""The states at given arc lengths, the length of the closed curve, and the derivatives of both.

No derivative is taken through the steps. A change of parameters moves each state sideways, onto
the changed curve, which the implicit function theorem gives; and along the curve by a lead, which
is one more integral for each parameter. So memory does not depend on the number of steps.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from . import meter
from .linkage import Heading, Linkage, Links
from .steps import Walker, uncertainty_limit
from .windows import Course, advance, set_out


class Outcome(NamedTuple):
    """How a motion ended: its status, and the time and the fastest rotor at that point."""

    status: Array
    time: Array
    rotor: Array


def _ending(walker: Walker, label: str | None) -> Outcome:
    if label is not None:
        meter.finish(label, walker.steps)
    return Outcome(walker.status, jax.lax.stop_gradient(walker.time), walker.heading.driver)


def _unvaried(tree: PyTree) -> PyTree:
    """The tangent of results that have no derivative."""
    return jax.tree.map(
        lambda leaf: jnp.zeros_like(leaf) if eqx.is_inexact_array(leaf) else None, tree
    )


def _frames(
    course: Course, first: Walker, times: Array, label: str | None
) -> tuple[Array, Heading, PyTree, Outcome]:
    def next_frame(walker: Walker, time: Array) -> tuple[Walker, Any]:
        walker = advance(course, walker, time, None if label is None else (label, times[-1]))
        return walker, (walker.states, walker.heading, walker.lead)

    last, frames = jax.lax.scan(next_frame, first, times)
    states, headings, leads = frames
    return states, headings, leads, _ending(last, label)


@eqx.filter_custom_jvp
def states_at(
    course: Course, start: Array, times: Array, *, label: str | None
) -> tuple[Array, Heading, Outcome]:
    """The states and headings at the ascending `times`. `label` turns the progress bar on."""
    states, headings, _, outcome = _frames(course, set_out(course, start), times, label)
    return states, headings, outcome


@states_at.def_jvp
def _states_at_jvp(primals: Any, tangents: Any, *, label: str | None) -> Any:
    course, start, times = primals
    change, start_change, time_changes = tangents[0].linkage, tangents[1], tangents[2]
    no_lead = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), change)
    first = set_out(course, start, no_lead)
    states, headings, leads, outcome = _frames(course, first, times, label)

    def shift(links: Links, states: Array, driver: Array, turn: Array | float = 0) -> Array:
        return links.displacement(-_stretch(course.linkage, change, states), driver, turn)

    driver = course.heading.driver
    turn = 0 if start_change is None else start_change[driver]
    first_shift = shift(course.linkage.links(first.states), first.states, driver, turn)
    ahead = jnp.full(times.shape, first.velocities @ first_shift)
    if time_changes is not None:
        ahead += time_changes
    for lead, leaf in zip(jax.tree.leaves(leads), jax.tree.leaves(change), strict=True):
        ahead += jnp.tensordot(lead, leaf, leaf.ndim)

    def frame_change(frame: tuple[Array, Heading, Array]) -> Array:
        states, heading, ahead = frame
        links = course.linkage.links(states)
        sideways, velocity = shift(links, states, heading.driver), links.tangent(heading)
        return sideways + (ahead - velocity @ sideways) * velocity

    changes = jax.lax.map(frame_change, (states, headings, ahead))
    return (states, headings, outcome), (changes, *_unvaried((headings, outcome)))


def _stretch(linkage: Linkage, change: Linkage, states: Array) -> Array:
    """The extensions that a change of the parameters causes while the states are held."""
    return eqx.filter_jvp(lambda linkage: linkage.extensions(states), (linkage,), (change,))[1]


@eqx.filter_custom_jvp
def circumference(course: Course, start: Array, *, label: str | None) -> tuple[Array, Outcome]:
    """The arc length after which every state is back at its start, up to whole turns."""
    space = course.linkage.space
    first = set_out(course, start)
    near = 2 * uncertainty_limit() * course.linkage.radian
    bar = None if label is None else (label, jnp.array(jnp.inf))

    def gap(walker: Walker) -> Array:
        return space.difference(first.states, walker.states)

    def away(walker: Walker) -> Array:
        home = (jnp.linalg.norm(gap(walker)) < near) & (walker.time > 0)
        return ~home & (walker.status == 0)

    def stride(walker: Walker) -> Walker:
        # At unit speed the way home is no shorter than the straight line, so this never overshoots.
        distance = jnp.where(walker.time > 0, jnp.linalg.norm(gap(walker)), 2 * near)
        return advance(course, walker, walker.time + distance, bar)

    last = jax.lax.while_loop(away, stride, first)
    return last.time + gap(last) @ first.velocities, _ending(last, label)


@circumference.def_jvp
def _circumference_jvp(primals: Any, tangents: Any, *, label: str | None) -> Any:
    course, start = primals
    length, outcome = circumference(course, start, label=label)
    times = jnp.stack([jnp.zeros_like(length), length])

    def ends(course: Course) -> Array:
        return states_at(course, start, times, label=label)[0]

    states, changes = eqx.filter_jvp(ends, (course,), (tangents[0],))
    lag = course.linkage.links(states[0]).tangent(course.heading) @ (changes[0] - changes[1])
    return (length, outcome), (lag, _unvaried(outcome))
