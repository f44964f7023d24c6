"""What the command keeps between runs: compiled programs, through JAX, and the traced functions that they come from.

Once compiling is cached, tracing is most of a short run. A trace is reused only for a function that is known in full:
jaxepi's own code, plain data, and models whose text is known. Any other function is traced afresh.
"""

import contextlib
import functools
import hashlib
import io
import pickle
import types
from collections.abc import Callable
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np

from jaxepi.shelf import Programs, Shelf

_DIGEST_BYTES = 32
"""A stored trace begins with the SHA-256 digest of the rest, by which a damaged one is known."""
_BOUND = 10**9
"""The most bytes in the cache, which is room for some thousands of programs."""

_identities: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()
_folder: Path | None = None
_shelf = Shelf([], _BOUND)


def enable() -> None:
    """Starts to keep programs in the user's cache folder, or in the folder that JAX has been given already."""
    from jax._src import compilation_cache
    from platformdirs import user_cache_path

    global _folder, _shelf
    # Whole tracebacks in every operation of a program slow its lowering, and serve only a debugger.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    given = jax.config.values["jax_compilation_cache_dir"]
    if given is not None and (not given or "://" in given):
        return
    compiled = Path(given or user_cache_path("jaxepi") / "compiled")
    # A read-only home costs time and nothing else.
    with contextlib.suppress(OSError):
        compiled.mkdir(parents=True, exist_ok=True, mode=0o700)
        (compiled / "traced").mkdir(exist_ok=True, mode=0o700)
        _folder = compiled / "traced"
        bound = jax.config.values["jax_compilation_cache_max_size"]
        # A folder that the user chose may hold the programs of other work, which go only under the user's own bound.
        own = [(compiled, Programs.pattern)] if given is None or bound >= 0 else []
        _shelf = Shelf([(_folder, "*"), *own], bound if bound >= 0 else _BOUND)
        programs: Any = Programs(compiled, _shelf, stamped=bound >= 0)
        compilation_cache.get_file_cache = lambda path: (programs, path)
        if given is None:
            jax.config.update("jax_compilation_cache_dir", str(compiled))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def identify(thing: object, *origin: Any) -> None:
    """Declares that `origin` and jaxepi's own code decide everything that `thing` computes."""
    _identities[thing] = origin


def derive(thing: object, parent: object, *detail: Any) -> None:
    """Declares the same of `detail` and whatever decides `parent`, if that is known."""
    if parent in _identities:
        identify(thing, _identities[parent], *detail)


def remembered(function: Callable[..., Any], device: jax.Device) -> Callable[..., Any]:
    """A function to call under `jit` on devices like this one, which takes its trace from an earlier run if it can.

    A stored trace can be neither differentiated nor mapped, so whatever `vmap` a program has belongs inside it.
    """
    platform = "cpu" if device.platform == "cpu" else jax.export.default_export_platform()

    def call(*arguments: Any) -> Any:
        leaves, structure = jax.tree.flatten(arguments)
        shapes = [jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type) for t in map(jax.typeof, leaves)]
        if _folder is None or (key := _key(function, platform, str(structure), list(map(repr, shapes)))) is None:
            return function(*arguments)
        exported, returned = _load(_folder / key) or _trace(_folder / key, function, platform, structure, shapes)
        return jax.tree.unflatten(returned, exported.call(*leaves))

    return call


class _Describer(pickle.Pickler):
    """Writes down all that an object is made of, and refuses code that is not jaxepi's or that holds a closure."""

    def persistent_id(self, thing: Any) -> Any:
        if type(thing).__module__.startswith("jaxepi.") and type(thing).__hash__ is object.__hash__:
            if thing in _identities:
                return _identities[thing]
        elif isinstance(code := getattr(thing, "__wrapped__", thing), types.FunctionType):
            if not code.__module__.startswith("jaxepi.") or "<" in code.__qualname__:
                raise pickle.PicklingError(code.__qualname__)
            return f"{code.__module__}.{code.__qualname__}"
        return None


def _key(*parts: Any) -> str | None:
    versions = _own_code(), jax.__version__, np.__version__, jax.config.values["jax_enable_x64"]
    try:
        _Describer(description := io.BytesIO(), protocol=4).dump((versions, parts))
    except (pickle.PicklingError, TypeError, AttributeError):
        return None
    return hashlib.sha256(description.getvalue()).hexdigest()


@functools.cache
def _own_code() -> str:
    files = sorted(Path(__file__).parent.rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _load(path: Path) -> tuple[Any, Any] | None:
    """Like JAX's compiled programs beside it, a stored trace is code, and is trusted as far as its folder is."""
    content = _shelf.read(path)
    if content is None or hashlib.sha256(content[_DIGEST_BYTES:]).digest() != content[:_DIGEST_BYTES]:
        return None
    serialised, returned = pickle.loads(content[_DIGEST_BYTES:])
    return jax.export.deserialize(serialised), returned


def _trace(
    path: Path, function: Callable[..., Any], platform: str, structure: Any, shapes: list[Any]
) -> tuple[Any, Any]:
    returned = []

    def flat(*leaves: Any) -> list[Any]:
        results, of_results = jax.tree.flatten(function(*jax.tree.unflatten(structure, leaves)))
        returned.append(of_results)
        return results

    # The function is that of one device, even where the caller is shared out.
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        exported = jax.export.export(jax.jit(flat), platforms=[platform])(*shapes)
    content = pickle.dumps((exported.serialize(), returned[0]))
    _shelf.write(path, hashlib.sha256(content).digest() + content)
    return exported, returned[0]
