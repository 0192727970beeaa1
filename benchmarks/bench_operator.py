"""The transfer operator's convergence, and its protection rate beside sampled chains."""

import math

import jax

import jaxrotor

from .harness import Table, timed


def convergence(system, grids):
    finest, rows = float(jaxrotor.lyapunov(system, bins=8 * grids[-1])), []
    for bins in grids:
        timing = timed(lambda bins=bins: jaxrotor.lyapunov(system, bins=bins))
        estimate = jaxrotor.discretization_error(jaxrotor.lyapunov, system, bins=bins)
        rows.append(
            {
                "bins": bins,
                "exponent": f"{timing.result:.9f}",
                "error": abs(float(timing.result) - finest),
                "estimated error": float(estimate),
                "compile s": timing.compile,
                "run s": timing.run,
            }
        )
    return Table(f"Operator exponent, against {finest:.9f} on {8 * grids[-1]:,} bins", rows)


def protection(system, sizes, chains):
    rows = []
    for n in sizes:
        sample = jaxrotor.ensemble(system, n, chains, key=jax.random.key(n), progress=False)
        chance = float(sample.growth_probability)
        row = {"rotors": n, "P": chance, "± P": math.sqrt(chance * (1 - chance) / chains)}
        if rows:
            last = rows[-1]
            row["decay rate since last row"] = math.log(last["P"] / chance) / (n - last["rotors"])
        rows.append(row | {"−log P / (n − 1)": -math.log(chance) / (n - 1)})
    rate = jaxrotor.protection_rate(system)
    return Table(f"Growth probability P of {chains:,} chains, against I = {rate:.6f}", rows)


def run(quick):
    system = jaxrotor.RotorSystem()
    if quick:
        return [convergence(system, [128]), protection(system, [2, 4], 4096)]
    sizes = [2, 4, 8, 16, 32, 64, 96]
    return [convergence(system, [512, 2048, 8192]), protection(system, sizes, 2**24)]
