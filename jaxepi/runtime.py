"""How jaxepi uses JAX: devices, precision and compiler options."""

import functools
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxepi.errors import InputError, ResultWarning, whole


def cores() -> int:
    """The number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _fuse_small_loops() -> None:
    """Has XLA compile a loop over small arrays as one kernel, as it does unasked from JAX 0.11 on.

    Dispatching each operation by itself makes an adaptive solve ten times as slow. XLA takes this option only from the
    environment, and only before it starts.
    """
    flags = os.getenv("XLA_FLAGS", "")
    if jax.__version_info__ < (0, 11) and "xla_backend_extra_options" not in flags:
        os.environ["XLA_FLAGS"] = f"{flags} --xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold={2**22}"


@functools.cache
def claim_cores() -> bool:
    """Asks JAX for one CPU device a core, unless the user chose a number. False if JAX had already started."""
    _fuse_small_loops()
    chosen = jax.config.values["jax_num_cpu_devices"] >= 0 or "host_platform_device_count" in os.getenv("XLA_FLAGS", "")
    if not chosen:
        try:
            jax.config.update("jax_num_cpu_devices", cores())
        except RuntimeError:
            return False
    return True


@functools.cache
def _available() -> tuple[Any, ...]:
    if not claim_cores() and on_cpu() and jax.local_device_count() < cores():
        warnings.warn(
            f"JAX started before jaxepi could ask for all {cores()} cores. To use them, set the environment "
            f"variable JAX_NUM_CPU_DEVICES={cores()}, or build a model before any other JAX call.",
            ResultWarning,
            stacklevel=2,
        )
    return tuple(jax.local_devices())


def devices(count: int | None = None) -> tuple[Any, ...]:
    """The first `count` devices of this process, or all of them."""
    available = _available()
    if count is not None and whole("devices", count) > len(available):
        raise InputError(f"devices is {count}, but JAX sees only {len(available)}")
    return available[:count]


def on_cpu() -> bool:
    """Whether programs run on the CPU, which wants small tiles where an accelerator wants wide ones."""
    claim_cores()
    return jax.default_backend() == "cpu"


@contextmanager
def double_precision() -> Iterator[None]:
    """Makes float64 available inside, and leaves the caller's setting as it was. Also a decorator."""
    claim_cores()
    with jax.enable_x64(True), np.errstate(all="ignore"):
        yield


class _OrUnfused:
    """A program that runs without fusion, and so more slowly, if XLA cannot compile it otherwise.

    In JAX 0.12 that happens by chance, when `dynamic_slice.N` and `dynamic-slice.N` get one symbol in a fused kernel.
    """

    def __init__(self, usual: Any, unfused: Any) -> None:
        self._program, self._unfused = usual, unfused
        self.lower, self.eval_shape = usual.lower, usual.eval_shape

    def __call__(self, *arguments: Any) -> Any:
        try:
            return self._program(*arguments)
        except jax.errors.JaxRuntimeError as error:
            if "Failed to translate module to LLVM IR" not in str(error):
                raise
        self._program = self._unfused
        return self._program(*arguments)


def compiled(function: Callable[..., Any], donate: tuple[int, ...] = (), brief: bool = False) -> Any:
    """`jax.jit` with the widest CPU vectors. JAX takes such options only on an outermost jit.

    A `brief` program, which does little work in all, compiles two to four times as fast and runs that much slower.
    """
    options: dict[str, Any] = {"xla_backend_optimization_level": 0} if brief else {"xla_cpu_prefer_vector_width": 512}
    if brief and jax.__version_info__ < (0, 11):
        options["xla_cpu_use_fusion_emitters"] = False
    jit = functools.partial(jax.jit, function, donate_argnums=donate)
    if not on_cpu():
        return jit()
    return _OrUnfused(jit(compiler_options=options), jit(compiler_options={"xla_disable_hlo_passes": "fusion"}))


def shared_out(function: Callable[[Any, Any], Any], chosen: tuple[Any, ...]) -> Any:
    """`function(own, shared)` on every device at once. `own` and the result have one entry a device, in front."""

    def on_one(own: Any, shared: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[None], function(jax.tree.map(lambda leaf: leaf[0], own), shared))

    split, mesh = PartitionSpec("device"), Mesh(np.array(chosen), ("device",))
    return jax.shard_map(on_one, mesh=mesh, in_specs=(split, PartitionSpec()), out_specs=split, check_vma=False)


def device_index() -> Any:
    """Inside a function that is shared out, the number of the device that runs it."""
    return jax.lax.axis_index("device")


def on_each(
    function: Callable[[Any, Any], Any], chosen: tuple[Any, ...], donate: bool = False, brief: bool = False
) -> Any:
    """`shared_out`, compiled. With `donate` the result may take over the memory of `own`."""
    return compiled(shared_out(function, chosen), (0,) if donate else (), brief)


def placed(tree: Any, chosen: tuple[Any, ...], own: bool) -> Any:
    """Arrays put where `on_each` wants its `own` or its `shared` argument, once for many calls."""
    split = PartitionSpec("device") if own else PartitionSpec()
    return jax.device_put(tree, NamedSharding(Mesh(np.array(chosen), ("device",)), split))
