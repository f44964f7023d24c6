"""Shares work among the processes of `jax.distributed`. With one process, all of it does nothing."""

import functools
import importlib.util
import os
import pickle
import socket
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxepi.errors import ComputationError, InputError, whole
from jaxepi.runtime import claim_cores
from jaxepi.words import plural

T = TypeVar("T")
R = TypeVar("R")

_PATIENCE_MS = 300_000
"""How long a process waits for another's first word, which is as long as JAX waits for it to start."""
_CUDA_VERSIONS = 12, 13

_dealing = False


def join(coordinator: str, processes: int, process: int) -> None:
    """Joins a run. Process 0 listens on `coordinator` and on no other address, and nothing is detected or queried."""
    host, _, port = coordinator.rpartition(":")
    if not host or not port.isdigit() or not 0 < int(port) < 2**16:
        raise InputError(f"the coordinator must be given as HOST:PORT, not {coordinator!r}")
    whole("process", process, 0, whole("processes", processes) - 1)
    claim_cores()
    jax.distributed.initialize(
        coordinator, processes, process, cluster_detection_method="deactivate", coordinator_bind_address=coordinator
    )
    _take_own_gpus(processes, process)


def _take_own_gpus(processes: int, process: int) -> None:
    """Deals a machine's GPUs to the processes on it. By default each would take them all, and most of their memory.

    JAX has not opened any device yet, so the processes tell each other where they run through its coordinator.
    """
    from jax._src.distributed import global_state

    assert global_state.client is not None
    place = f"{socket.gethostname()} {os.getenv('CUDA_VISIBLE_DEVICES')}"
    global_state.client.key_value_set(f"jaxepi/place/{process}", place)
    read = global_state.client.blocking_key_value_get
    neighbours = [other for other in range(processes) if read(f"jaxepi/place/{other}", _PATIENCE_MS) == place]
    gpus = _usable_gpus()
    if not gpus or len(neighbours) == 1 or os.getenv("JAX_LOCAL_DEVICE_IDS"):
        return
    if len(neighbours) > gpus:
        raise InputError(
            f"{len(neighbours)} processes share this machine, which has {plural(gpus, 'GPU')}. "
            "Start at most one process for each GPU, or run on the CPU with JAX_PLATFORMS=cpu"
        )
    each = gpus // len(neighbours)
    first = each * neighbours.index(process)
    jax.config.update("jax_cuda_visible_devices", ",".join(map(str, range(first, first + each))))


def _usable_gpus() -> int:
    """How many NVIDIA GPUs JAX would open, found without opening any."""
    platforms = set((jax.config.values["jax_platforms"] or "cuda").split(","))
    installed = any(importlib.util.find_spec(f"jax_cuda{version}_plugin") for version in _CUDA_VERSIONS)
    if not (installed and platforms & {"cuda", "gpu"}):
        return 0
    if (visible := os.getenv("CUDA_VISIBLE_DEVICES")) is not None:
        return sum(1 for name in visible.split(",") if name.strip() and not name.strip().startswith("-"))
    return len(list(Path("/dev").glob("nvidia[0-9]*")))


def leave() -> None:
    """Waits until every process is done, and closes the connection."""
    if jax.distributed.is_initialized():
        gather(None)
        jax.distributed.shutdown()


def size() -> int:
    """How many processes share the work at hand. Work that was dealt to this process is its own."""
    return jax.process_count() if jax.distributed.is_initialized() and not _dealing else 1


def leads() -> bool:
    """Whether this is the process that writes results."""
    return not jax.distributed.is_initialized() or jax.process_index() == 0


def deal(run: Callable[[Sequence[T]], list[R]], jobs: Sequence[T]) -> list[R]:
    """`run(jobs)`, with the jobs dealt out in turn. Every process gets every result."""
    global _dealing
    number = size()
    if number == 1:
        return run(jobs)
    _dealing = True
    try:
        results = run(jobs[jax.process_index() :: number])
    finally:
        _dealing = False
    shares = gather(results)
    return [shares[index % number][index // number] for index in range(len(jobs))]


def agreed(number: int) -> int:
    """The largest of the processes' numbers. Work must be cut alike in all of them, whatever devices each has."""
    return max(gather(number))


def gather(value: Any) -> list[Any]:
    """The `value` of each process. The processes of one run trust each other, as JAX itself assumes."""
    if size() == 1:
        return [value]
    message = np.frombuffer(pickle.dumps(value), np.uint8)
    try:
        lengths = _from_each(np.array(len(message), np.int32))
        # Sizes are rounded up, so that few of them need compiling.
        padded = np.pad(message, (0, (1 << int(lengths.max()).bit_length()) - len(message)))
        messages = _from_each(padded)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise ComputationError(
            "another process of this run has stopped. Any checkpoint is whole: use --resume"
        ) from error
    return [pickle.loads(row[:length].tobytes()) for row, length in zip(messages, lengths, strict=True)]


def _from_each(array: np.ndarray) -> np.ndarray:
    """An array from each process, along a first axis. JAX's own gather needs as many devices in all of them."""
    split, replicate = _exchange()
    return np.asarray(replicate(jax.make_array_from_process_local_data(split, array[None])).addressable_data(0))


@functools.cache
def _exchange() -> tuple[NamedSharding, Callable[[jax.Array], jax.Array]]:
    """A sharding with one row on the first device of each process, and the program that gives all rows to each."""
    firsts = [jax.local_devices(process)[0] for process in range(jax.process_count())]
    mesh = Mesh(np.array(firsts), ("process",))
    replicate = jax.jit(lambda rows: rows, out_shardings=NamedSharding(mesh, PartitionSpec()))
    return NamedSharding(mesh, PartitionSpec("process")), replicate
