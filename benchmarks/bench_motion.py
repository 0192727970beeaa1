"""Solitons: speed against SciPy, long chains, and how often transport is predicted correctly."""

import math
import time

import jax
import numpy as np
from scipy.integrate import solve_ivp

import jaxrotor

from .harness import Table, peak_megabytes, timed

SYSTEM = jaxrotor.RotorSystem()
MARGIN = 20  # rotors between a counted defect and either end


def null_vector(angles, spacing=0.5):
    """The unit null vector of C by its cofactors, in NumPy, for rotors of unit radius."""
    sin, cos = np.sin(angles), np.cos(angles)
    along, across = spacing + sin[:-1] - sin[1:], cos[:-1] + cos[1:]
    left, right = along * cos[:-1] - across * sin[:-1], -along * cos[1:] - across * sin[1:]
    ratios = -left / right
    logs, signs = np.zeros(len(angles)), np.ones(len(angles))
    np.cumsum(np.log(np.abs(ratios)), out=logs[1:])
    np.cumprod(np.sign(ratios), out=signs[1:])
    vector = signs * np.exp(logs - logs.max())
    return vector * (np.prod(np.sign(right)) / np.linalg.norm(vector))


def scipy_motion(chain, times, tolerance):
    """The angles at `times` by DOP853, with rotor 0 starting forwards."""
    start = np.asarray(chain.states)
    spacing = float(chain.system.spacing / chain.system.radius)
    sign = math.copysign(1, null_vector(start, spacing)[0])

    def velocity(_, angles):
        return sign * null_vector(angles, spacing)

    span = (0, times[-1])
    return solve_ivp(velocity, span, start, "DOP853", times, rtol=tolerance, atol=tolerance).y.T


def cpu_seconds(function):
    start = time.process_time()
    jax.block_until_ready(function())
    return time.process_time() - start


def against_scipy(n, end):
    """SciPy gets the loosest tolerance, in half decades, that is as accurate as ours."""
    chain, times = jaxrotor.random_chain(SYSTEM, n, key=jax.random.key(0)), np.array([0.0, end])

    def ours(tolerance):
        return jaxrotor.propagate(chain, times, tolerance=tolerance, progress=False).states

    first = timed(lambda: ours(None), repeats=1)
    converged = np.asarray(ours(1e-13))
    ladder, errors, rows = 10 ** np.arange(-7, -13.6, -0.5), {}, []

    def scipy_error(tolerance):
        if tolerance not in errors:
            errors[tolerance] = np.abs(scipy_motion(chain, times, tolerance) - converged).max()
        return errors[tolerance]

    for tolerance in (1e-6, None):
        timing = timed(lambda tolerance=tolerance: ours(tolerance))
        error = float(np.abs(timing.result - converged).max())
        equal = next((step for step in ladder if scipy_error(step) <= error), ladder[-1])

        def peer(equal=equal):
            return scipy_motion(chain, times, equal)

        peer_seconds = timed(peer, repeats=1).run
        rows.append(
            {
                "tolerance": tolerance or "default",
                "error": error,
                "seconds": timing.run,
                "compile s": first.compile,
                "SciPy tolerance": float(equal),
                "SciPy error": float(errors[equal]),
                "SciPy seconds": peer_seconds,
                "speed-up": peer_seconds / timing.run,
                "in CPU time": cpu_seconds(peer) / cpu_seconds(lambda t=tolerance: ours(t)),
                "target": "≥ 3",
            }
        )
    return Table(f"Rigid motion of {n:,} random rotors to t = {end}, against DOP853", rows)


def long_chains(sizes):
    """Each crossing runs in a process of its own, which also checks that the soliton arrived."""
    rows = []
    for n in sizes:
        chain = jaxrotor.random_chain(SYSTEM, n, key=jax.random.key(0))
        times = np.linspace(0, 1.1 * n, 101)
        timing = timed(lambda c=chain, t=times: jaxrotor.propagate(c, t, progress=False), repeats=1)
        code = f"""
            import numpy as np
            chain = jaxrotor.random_chain(jaxrotor.RotorSystem(), {n}, key=jax.random.key(0))
            motion = jaxrotor.propagate(chain, np.linspace(0, {times[-1]}, 101), progress=False)
            assert abs(motion.states[-1, -1] - chain.states[-1]) > np.pi
        """
        rows.append(
            {
                "rotors": n,
                "seconds": timing.run,
                "ms per unit time": 1e3 * timing.run / times[-1],
                "compile s": timing.compile,
                "constraint error": float(timing.result.constraint_error.max()),
                "peak MB": peak_megabytes(code) if n == sizes[-1] else None,
                "target MB": "< 1,000" if n == sizes[-1] else None,
            }
        )
    return Table("One crossing of a random chain, with 101 frames", rows)


def transport_cases(count, n):
    """At least `count` defects of depth ≥ 2, each with both predictions and both crossings."""
    cases, seed = [], 0
    while len(cases) < count:
        chain = jaxrotor.random_chain(SYSTEM, n, key=jax.random.key(seed))
        options = {"chirality": (-1) ** seed, "min_depth": 2.0}
        seed += 1
        default = jaxrotor.predict_transport(chain, **options)
        inner = [p.defect.start >= MARGIN and p.defect.peak < n - MARGIN for p in default]
        if not any(inner):
            continue
        papers = jaxrotor.predict_transport(chain, rule="hellmann_feynman", **options)
        times = np.arange(0, 2.25 * n, 2.0)
        motion = jaxrotor.propagate(
            chain, times, chirality=options["chirality"], tolerance=1e-5, progress=False
        )
        seen = {}
        for crossing in jaxrotor.crossings(motion, min_depth=2.0):
            seen.setdefault((crossing.defect.valley, crossing.direction), crossing)
        for ours, paper, counted in zip(default, papers, inner, strict=True):
            if counted:
                out, back = (seen[ours.defect.valley, way] for way in ("outgoing", "returning"))
                cases.append({"default": ours, "paper": paper, "out": out, "back": back})
    return cases


def agreement(count, n):
    """The turn is what the default rule computes. The duration is a test that it does not share."""
    cases, rows = transport_cases(count, n), []
    by_turn = np.array([case["out"].kind == "slow" for case in cases])
    by_duration = np.array([case["out"].duration > case["back"].duration for case in cases])
    for rule, name in [("default", "inverse_branch"), ("paper", "hellmann_feynman")]:
        slow = np.array([case[rule] == "slow" for case in cases])
        sure = np.array([not case[rule].marginal for case in cases])
        rows.append(
            {
                "rule": name,
                "defects": len(cases),
                "right by turn, %": 100 * np.mean(slow == by_turn),
                "right by duration, %": 100 * np.mean(slow == by_duration),
                "marginal, %": 100 * np.mean(~sure),
                "unflagged right by turn, %": 100 * np.mean((slow == by_turn)[sure]),
                "unflagged right by duration, %": 100 * np.mean((slow == by_duration)[sure]),
                "target, %": "≥ 97" if rule == "default" else None,
            }
        )
    return Table(f"Predicted against simulated transport, in random chains of {n} rotors", rows)


def run(quick):
    if quick:
        return [against_scipy(60, 10), long_chains([60]), agreement(1, 60)]
    return [against_scipy(1000, 900), long_chains([1000, 10_000]), agreement(500, 500)]
