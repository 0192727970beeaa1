"""A user's deterministic map beside two Lyapunov libraries, each in its fastest setting."""

import jax
import jax.numpy as jnp
import lyapax
import numba
import numpy as np
from pynamicalsys import DiscreteDynamicalSystem

import jaxrotor

from .harness import Table, timed

RATE = 3.9
BURN_IN = 128


def logistic(x):
    return RATE * x * (1 - x)


@numba.njit
def logistic_of_array(u, parameters):
    return np.array([parameters[0] * u[0] * (1 - u[0])])


@numba.njit
def logistic_jacobian(u, parameters, *args):
    return np.array([[parameters[0] * (1 - 2 * u[0])]])


def run(quick):
    orbits, steps = (16, 64) if quick else (16384, 4096)
    system = jaxrotor.MapSystem([logistic], domain=(0, 1))
    peer = DiscreteDynamicalSystem(
        mapping=logistic_of_array, jacobian=logistic_jacobian, system_dimension=1, parameters=[RATE]
    )

    def ours(count, length):
        key = jax.random.key(0)
        return jaxrotor.ensemble(system, length + 1, count, key=key, progress=False).lyapunov

    def with_lyapax(count, length):
        def orbit(start):
            return lyapax.lyapunov_spectrum(
                logistic, start, dt=1.0, n_steps=length, renorm_every=32, t_transient=BURN_IN
            ).exponents

        starts = jnp.linspace(0.1, 0.4, count)[:, None]
        compiled = jax.jit(lambda starts: jax.vmap(orbit)(starts).mean())
        return lambda: compiled(starts)

    def with_pynamicalsys(length):
        return np.ravel(peer.lyapunov([0.3], BURN_IN + length, transient_time=BURN_IN))[0]

    long = orbits * steps // 16
    cases = [
        ("jaxrotor", orbits, steps, lambda: ours(orbits, steps)),
        ("lyapax, vmapped", orbits, steps, with_lyapax(orbits, steps)),
        ("jaxrotor", 1, long, lambda: ours(1, long)),
        ("lyapax", 1, long, with_lyapax(1, long)),
        ("pynamicalsys", 1, long, lambda: with_pynamicalsys(long)),
    ]
    rows = []
    for library, count, length, function in cases:
        timing = timed(function)
        rows.append(
            {
                "library": library,
                "orbits": count,
                "steps each": length,
                "exponent": f"{float(timing.result):.4f}",
                "compile s": timing.compile,
                "M steps/s": count * (BURN_IN + length) / timing.run / 1e6,
            }
        )
    return [Table(f"The logistic map at {RATE} (target: ahead of both)", rows)]
