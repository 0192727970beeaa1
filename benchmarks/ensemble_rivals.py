"""Other ways to sample the rotor chain's exponent, for l = r = 1 and a = ½.

Each gives the mean of log |slope| over `steps` steps that follow `BURN_IN` unmeasured ones.
"""

import ctypes
import functools
import platform
import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numba
import numpy as np

BURN_IN = 128
SPACING = 0.5


def _step(xp, angle, side):
    """The next angle and log |slope|, by trigonometry. `xp` is NumPy or its like."""
    cos, sin = xp.cos(angle), xp.sin(angle)
    a, b, c = 2 * cos, -2 * sin - 2 * SPACING, -(SPACING**2) - 1 - 2 * SPACING * sin
    after = xp.arctan2(b, a) + side * xp.arccos(c / xp.sqrt(a * a + b * b))
    next_cos, next_sin = xp.cos(after), xp.sin(after)
    gap, rise = SPACING + sin - next_sin, cos + next_cos
    return after, xp.log(xp.abs((gap * cos - rise * sin) / (gap * next_cos + rise * next_sin)))


def with_numpy(chains, steps, p_a):
    rng = np.random.default_rng(0)
    angles, total = rng.uniform(0, 2 * np.pi, chains), 0.0
    for step in range(BURN_IN + steps):
        angles, exponents = _step(np, angles, np.where(rng.random(chains) < p_a, 1.0, -1.0))
        total += exponents.mean() if step >= BURN_IN else 0
    return total / steps


@functools.partial(jax.jit, static_argnums=(0, 1))
def with_vmapped_scan(chains, steps, p_a):
    def one_chain(key):
        start_key, choice_key = jax.random.split(key)
        sides = jnp.where(jax.random.bernoulli(choice_key, p_a, (BURN_IN + steps,)), 1.0, -1.0)
        start = jax.random.uniform(start_key, maxval=2 * jnp.pi)
        return jax.lax.scan(functools.partial(_step, jnp), start, sides)[1][BURN_IN:].mean()

    return jax.vmap(one_chain)(jax.random.split(jax.random.key(0), chains)).mean()


@numba.njit(parallel=True, fastmath=True)
def with_numba(chains, steps, p_a):
    total = 0.0
    for _ in numba.prange(chains):
        angle = 2 * np.pi * np.random.random()
        cos, sin = np.cos(angle), np.sin(angle)
        for step in range(BURN_IN + steps):
            side = 1.0 if np.random.random() < p_a else -1.0
            a, b, c = 2 * cos, -2 * sin - 2 * SPACING, -(SPACING**2) - 1 - 2 * SPACING * sin
            angle = np.arctan2(b, a) + side * np.arccos(c / np.sqrt(a * a + b * b))
            next_cos, next_sin = np.cos(angle), np.sin(angle)
            gap, rise = SPACING + sin - next_sin, cos + next_cos
            if step >= BURN_IN:
                total += np.log(abs((gap * cos - rise * sin) / (gap * next_cos + rise * next_sin)))
            cos, sin = next_cos, next_sin
    return total / (chains * steps)


def compile_ceiling():
    """`ceiling.c` as a function of (chains, steps), or None without GCC."""
    if not shutil.which("gcc"):
        return None
    flags = ["-O3", "-march=native", "-ffast-math", "-fopenmp", "-fPIC"]
    if platform.machine() == "x86_64":
        flags.append("-mprefer-vector-width=512")
    with tempfile.TemporaryDirectory() as folder:
        source, code, library = Path(__file__).with_name("ceiling.c"), "ceiling.o", "ceiling.so"
        # Linking with -ffast-math would turn off subnormal numbers in this whole process.
        subprocess.run(["gcc", *flags, "-c", source, "-o", code], cwd=folder, check=True)
        link = ["gcc", "-shared", "-fopenmp", code, "-o", library, "-lm"]
        subprocess.run(link, cwd=folder, check=True)
        kernel = ctypes.CDLL(str(Path(folder, library))).mean_exponent
    kernel.restype = ctypes.c_double
    kernel.argtypes = [ctypes.c_double, ctypes.c_double, ctypes.c_long, ctypes.c_int, ctypes.c_int]
    return lambda chains, steps: kernel(1.0, SPACING, chains, BURN_IN // 32, steps // 32)
