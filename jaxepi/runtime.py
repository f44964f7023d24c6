"""How jaxepi uses JAX: devices, precision and compiler options."""

import functools
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import jax
import numpy as np
from jax import Device
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxepi.errors import InputError, ResultWarning, whole
from jaxepi.machine import cores

_SMALL_LOOP_BYTES = 2**22
"""A loop whose arrays are smaller than this is compiled as one kernel."""
_TILES_WITH_SMALL_PRODUCTS = (16, np.inf), (24, 128)
"""In tiles of up to so many cells and paths, XLA's own matrix products are as fast as its libraries'. On JAX 0.10 they
also let a loop be one kernel, which saves a third of the time. In larger tiles they are several times as slow."""
_VECTOR_BITS = 512
"""The widest vectors that XLA may use on a CPU that has them."""

_is_guest = ContextVar("is_guest", default=False)


def _fuse_small_loops() -> None:
    """Has XLA compile a loop over small arrays as one kernel, as it does unasked from JAX 0.11 on.

    Dispatching each operation by itself makes an adaptive solve ten times as slow. XLA takes this option only from the
    environment, and only before it starts.
    """
    flags = os.getenv("XLA_FLAGS", "")
    if jax.__version_info__ < (0, 11) and "xla_backend_extra_options" not in flags:
        option = f"xla_cpu_small_while_loop_byte_threshold={_SMALL_LOOP_BYTES}"
        os.environ["XLA_FLAGS"] = f"{flags} --xla_backend_extra_options={option}"


@contextmanager
def as_guest(is_guest: bool = True) -> Iterator[None]:
    """Inside, jaxepi takes JAX as it finds it, and asks for no devices and no options. It is also a decorator."""
    token = _is_guest.set(is_guest)
    try:
        yield
    finally:
        _is_guest.reset(token)


def claim_cores() -> None:
    """Asks JAX for one CPU device a core, unless the user chose a number."""
    if not _is_guest.get():
        _claim()


@functools.cache
def _claim() -> bool:
    """False if JAX had already started."""
    _fuse_small_loops()
    chosen = jax.config.values["jax_num_cpu_devices"] >= 0 or "host_platform_device_count" in os.getenv("XLA_FLAGS", "")
    if not chosen:
        try:
            jax.config.update("jax_num_cpu_devices", cores())
        except RuntimeError:
            return False
    return True


@functools.cache
def _available(is_guest: bool) -> tuple[Device, ...]:
    claimed = is_guest or _claim()
    try:
        jax.devices()
    except (RuntimeError, AssertionError) as error:
        if not (platforms := jax.config.values["jax_platforms"]):
            raise
        raise InputError(f"JAX_PLATFORMS is {platforms!r}, and JAX finds no such device. Leave it unset") from error
    if not claimed and jax.default_backend() == "cpu" and jax.local_device_count() < cores():
        warnings.warn(
            f"JAX started before jaxepi could ask for all {cores()} cores. To use them, set the environment "
            f"variable JAX_NUM_CPU_DEVICES={cores()}, or build a model before any other JAX call.",
            ResultWarning,
            stacklevel=2,
        )
    return tuple(jax.local_devices())


def devices(count: int | None = None) -> tuple[Device, ...]:
    """The first `count` devices of this process, or all of them."""
    available = _available(_is_guest.get())
    if count is not None and whole("devices", count) > len(available):
        raise InputError(f"devices is {count}, but JAX sees only {len(available)}")
    return available[:count]


def _host_platform() -> str | None:
    """The CPU, unless the user has left it out of JAX's platforms. Asking does not start JAX."""
    allowed = jax.config.jax_platforms  # type: ignore[attr-defined]
    return "cpu" if not allowed or "cpu" in allowed.split(",") else None


def host_devices() -> tuple[Device, ...]:
    """The devices for small sequential work, which are the CPU's even where there is a GPU."""
    _available(_is_guest.get())
    return tuple(jax.local_devices(backend=_host_platform()))


@contextmanager
def own_settings() -> Iterator[None]:
    """The settings under which jaxepi computes. The caller's own are left as they were. It is also a decorator.

    Float64 is available, and whatever is not sent to other devices by name runs on the CPU.
    """
    claim_cores()
    with jax.enable_x64(True), jax.default_device(_host_platform()), np.errstate(all="ignore"):
        yield


class _OrUnfused:
    """A program that runs without fusion, and so more slowly, if XLA cannot compile it otherwise.

    In JAX 0.12 that happens by chance, when `dynamic_slice.N` and `dynamic-slice.N` get one symbol in a fused kernel.
    """

    def __init__(self, usual: Any, unfused: Any) -> None:
        self._program = usual
        self._unfused = unfused
        self.lower = usual.lower
        self.eval_shape = usual.eval_shape

    def __call__(self, *arguments: Any) -> Any:
        try:
            return self._program(*arguments)
        except jax.errors.JaxRuntimeError as error:
            if "Failed to translate module to LLVM IR" not in str(error):
                raise
        self._program = self._unfused
        return self._program(*arguments)


def compiled(
    function: Callable[..., Any],
    device: Device,
    donate: tuple[int, ...] = (),
    unoptimised: bool = False,
    own_core: bool = False,
    tile: tuple[int, int] | None = None,
) -> Any:
    """`jax.jit` for devices like this one, on a CPU with the widest vectors.

    JAX takes such options only on an outermost jit. An `unoptimised` program compiles two to four times as fast and
    runs that much slower, which suits one that does little work in all. One that keeps to its `own_core` does not split
    a kernel among threads, which would only wait for each other while the other cores run programs of their own.
    A program that steps many paths names the cells and the paths of its `tile`.
    """
    jit = functools.partial(jax.jit, function, donate_argnums=donate)
    if device.platform != "cpu":
        return jit()
    options: dict[str, Any] = {"xla_cpu_prefer_vector_width": _VECTOR_BITS}
    if unoptimised:
        options = {"xla_backend_optimization_level": 0}
        if jax.__version_info__ >= (0, 12):
            # This saves another sixth of the compiling. On JAX 0.10 it saves nothing.
            options["xla_cpu_opt_preset"] = "CPU_OPT_PRESET_FAST_COMPILE"
    if jax.__version_info__ < (0, 11):
        # The older emitters, which later versions lack, take a third less time and make code that is as fast.
        options["xla_cpu_use_fusion_emitters"] = False
        if tile and any(np.less_equal(tile, most).all() for most in _TILES_WITH_SMALL_PRODUCTS):
            options |= {"xla_cpu_experimental_ynn_fusion_type": "", "xla_cpu_multi_thread_eigen": False}
    if own_core:
        options["xla_disable_hlo_passes"] = "cpu-parallel-task-assigner"
    return _OrUnfused(jit(compiler_options=options), jit(compiler_options={"xla_disable_hlo_passes": "fusion"}))


def shared_out(function: Callable[[Any, Any], Any], chosen: tuple[Device, ...]) -> Any:
    """`function(own, shared)` on every device at once. `own` and the result have one entry a device, in front."""

    def on_one(own: Any, shared: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[None], function(jax.tree.map(lambda leaf: leaf[0], own), shared))

    split = PartitionSpec("device")
    mesh = Mesh(np.array(chosen), ("device",))
    return jax.shard_map(on_one, mesh=mesh, in_specs=(split, PartitionSpec()), out_specs=split, check_vma=False)


def device_index() -> jax.Array:
    """Inside a function that is shared out, the number of the device that runs it."""
    return jax.lax.axis_index("device")


def on_each(
    function: Callable[[Any, Any], Any],
    chosen: tuple[Device, ...],
    donate: bool = False,
    unoptimised: bool = False,
    tile: tuple[int, int] | None = None,
) -> Any:
    """`shared_out`, compiled. With `donate` the result may take over the memory of `own`."""
    donated = (0,) if donate else ()
    return compiled(shared_out(function, chosen), chosen[0], donated, unoptimised, len(chosen) > 1, tile)


def placed(tree: Any, chosen: tuple[Device, ...], own: bool) -> Any:
    """Arrays put where `on_each` wants its `own` or its `shared` argument, once for many calls."""
    split = PartitionSpec("device") if own else PartitionSpec()
    return jax.device_put(tree, NamedSharding(Mesh(np.array(chosen), ("device",)), split))
