"""Spread numbered tasks over all cores, devices and processes, and return results in order.

A call is sharded over the local devices, one task on each. XLA runs one loop on one CPU core, so
on a CPU several threads make such calls at once. Processes take the calls in turn.
"""

import collections
import contextlib
import hashlib
import itertools
import operator
import os
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import AxisType, Mesh, PartitionSpec

from .._support.precision import is_float64

Kernel = Callable[[Any, Any], Any]


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def _threads() -> int:
    if not on_cpu():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return -(-(cores or 1) // jax.local_device_count())


def worker_count() -> int:
    """How many tasks run at once in the whole job, as every process agrees."""
    return int(_gather(np.int32(_threads() * jax.local_device_count())).sum())


@contextlib.contextmanager
def spread(
    kernel: Kernel, shared: Any, task_at: Callable[[int], Any], count: int
) -> Iterator[Iterator[Any]]:
    """A context that iterates over `kernel(shared, task_at(i))` for i < count, as NumPy arrays.

    Every process must make the same call, and every process gets all the results.
    """
    with contextlib.closing(_results(kernel, shared, task_at, count)) as results:
        # Waiting here for the first result keeps compilation out of a progress bar's rate.
        yield itertools.chain(list(itertools.islice(results, 1)), results)


def _results(
    kernel: Kernel, shared: Any, task_at: Callable[[int], Any], count: int
) -> Generator[Any, None, None]:
    devices, threads, float64 = tuple(jax.local_devices()), _threads(), is_float64()
    per_round = len(devices) * jax.process_count()
    rounds = -(-count // per_round)
    if len(devices) > 1:
        shared = jax.tree.map(lambda x: np.asarray(x) if eqx.is_array(x) else x, shared)

    def run_round(number: int) -> Any:
        first = number * per_round + jax.process_index() * len(devices)
        tasks = [task_at(min(first + device, count - 1)) for device in range(len(devices))]
        with jax.enable_x64(float64):  # a setting made in a context does not reach other threads
            stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *tasks)
            return jax.device_get(_run_on_devices(kernel, shared, stacked, devices))

    pool = ThreadPoolExecutor(threads)
    running: collections.deque[Future] = collections.deque()
    try:
        for number in range(rounds):
            while len(running) < min(2 * threads, rounds - number):
                running.append(pool.submit(run_round, number + len(running)))
            results = _gather(running.popleft().result())
            for place in range(min(per_round, count - number * per_round)):
                yield jax.tree.map(operator.itemgetter(divmod(place, len(devices))), results)
    finally:
        pool.shutdown(cancel_futures=True)


# XLA keeps to 256-bit vectors unless told, even on processors that have wider ones.
@eqx.filter_jit(compiler_options={"xla_cpu_prefer_vector_width": 512})  # type: ignore[call-overload]
def _run_on_devices(kernel: Kernel, shared: Any, tasks: Any, devices: tuple[Any, ...]) -> Any:
    def run_one(task: Any) -> Any:
        result = kernel(shared, jax.tree.map(lambda leaf: leaf[0], task))
        return jax.tree.map(lambda leaf: jax.numpy.asarray(leaf)[None], result)

    if len(devices) == 1:
        return run_one(tasks)
    mesh = Mesh(np.array(devices), ("task",), axis_types=(AxisType.Auto,))
    split = PartitionSpec("task")
    return jax.shard_map(run_one, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)(
        tasks
    )


def _gather(tree: Any) -> Any:
    """Each process's arrays, stacked along a new first axis."""
    if jax.process_count() == 1:
        return jax.tree.map(lambda leaf: np.asarray(leaf)[None], tree)
    return multihost_utils.process_allgather(tree)


def require_agreement(settings: Any) -> None:
    """Refuse a job whose processes were given different settings, or have unequal devices."""
    digest = hashlib.sha256(repr((settings, jax.local_device_count())).encode()).digest()
    digests = _gather(np.frombuffer(digest, np.uint8))
    if np.any(digests != digests[0]):
        raise ValueError(
            "the processes of this job differ in their settings or their number of devices; "
            f"process {jax.process_index()} has {settings}"
        )


def from_first_process(read: Callable[[], bytes]) -> bytes:
    """What `read` gives on process 0, on every process; its `ValueError` too is raised on all."""
    if jax.process_count() == 1:
        return read()
    data, failed = b"", False
    if jax.process_index() == 0:
        try:
            data = read()
        except (ValueError, OSError) as error:
            data, failed = str(error).encode(), True
    size, failed = _gather(np.array([len(data), failed], np.int32))[0]
    data = _gather(np.frombuffer(data.ljust(size + 1), np.uint8))[0, :size].tobytes()
    if failed:
        raise ValueError(data.decode())
    return data
