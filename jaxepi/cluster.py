"""Shares work among the processes of `jax.distributed`. With one process, all of it does nothing."""

import pickle
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jaxepi.errors import ComputationError, InputError, whole
from jaxepi.runtime import claim_cores

T = TypeVar("T")
R = TypeVar("R")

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
        own = run(jobs[jax.process_index() :: number])
    finally:
        _dealing = False
    shares = gather(own)
    return [shares[index % number][index // number] for index in range(len(jobs))]


def gather(value: Any) -> list[Any]:
    """The `value` of each process. The processes of one run trust each other, as JAX itself assumes."""
    from jax.experimental.multihost_utils import process_allgather

    if size() == 1:
        return [value]
    message = np.frombuffer(pickle.dumps(value), np.uint8)
    try:
        lengths = process_allgather(np.array(len(message), np.int32))
        # Sizes are rounded up, so that few of them need compiling.
        padded = np.pad(message, (0, (1 << int(lengths.max()).bit_length()) - len(message)))
        messages = process_allgather(padded)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise ComputationError(
            "another process of this run has stopped. Any checkpoint is whole: use --resume"
        ) from error
    return [pickle.loads(row[:length].tobytes()) for row, length in zip(messages, lengths, strict=True)]
