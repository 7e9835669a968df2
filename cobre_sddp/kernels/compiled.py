"""How kernels are compiled and cached."""

from __future__ import annotations

import atexit
import hashlib
import math
import shutil
import tempfile
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, suppress
from functools import cache, partial
from itertools import accumulate
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils, event
from numba.extending import intrinsic

from cobre_core.frozen import Floats
from cobre_core.machine import cache_folders
from cobre_sddp.kernels import SIMD_WIDTH

PASSING = "cobre-passing-"
unsaved: list[OSError] = []
"""Why kernels could not be cached."""
_HUGE_PAGE_BYTES = 2**21
F = TypeVar("F", bound=Callable[..., Any])
# No reference counting: kernels allocate nothing, and counting would cost more than a pivot.
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
}

# Numba makes a float of a signed and an unsigned integer together, so indices are cast.
signed = cast(Callable[[Any], int], np.int64)
unsigned = cast(Callable[[Any], int], np.uint64)


def kernel_sources() -> list[Path]:
    """The files that compiled code may come from."""
    package = Path(__file__).parent.parent
    patterns = ("kernels/*.py", "lp/**/*.py")
    return sorted(path for pattern in patterns for path in package.glob(pattern))


@cache
def cache_folder() -> Path:
    """A writable folder for this version of the kernels.

    Numba only watches the file of the function that it caches, so the folder is named after the
    source of them all.
    """
    sources = b"".join(path.read_bytes() for path in kernel_sources())
    name = hashlib.sha256(sources + numba.__version__.encode()).hexdigest()[:16]
    for folder in (root / name for root in cache_folders()):
        # Only a write shows a quota that is used up.
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=folder, buffering=0) as trial:
                trial.write(b"0")
            return folder
    atexit.register(shutil.rmtree, passing := tempfile.mkdtemp(prefix=PASSING), ignore_errors=True)
    return Path(passing)


def kernel(function: F) -> F:
    """Compile a function that Python calls, and cache it."""
    before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache_folder())
    try:
        compiled = numba.njit(cache=True, **_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = before
    # Numba imports its whole compiler before it reads a cache. Our kernels need none of it.
    # The way round that is private, so without it the start is slower and no more.
    with suppress(AttributeError):
        compiled._cache.load_overload = compiled._cache._load_overload
    with suppress(AttributeError):
        compiled._cache.save_overload = partial(_save, compiled._cache.save_overload)
    return cast(F, compiled)


def _save(save: Callable[..., None], *what: Any) -> None:
    """A cache that fails costs time, never the run."""
    try:
        save(*what)
    except OSError as error:
        unsaved.append(error)


class _Nesting(event.Listener):
    """A callee is optimised again inside its caller, so only the outermost is worth much effort."""

    depth = 0

    def on_start(self, _: Any) -> None:
        self._move(1)

    def on_end(self, _: Any) -> None:
        self._move(-1)

    def _move(self, levels: int) -> None:
        self.depth += levels
        numba.config.OPT = type(numba.config.OPT)(1 if self.depth > 1 else 2)


@contextmanager
def _without_unrolling() -> Iterator[None]:
    """Our loops are short, and unrolling them adds branches. Numba has no setting for it."""
    usual = binding.create_pipeline_tuning_options

    def options(*arguments: Any, **named: Any) -> Any:
        made = usual(*arguments, **named)
        made.loop_unrolling = False
        return made

    binding.create_pipeline_tuning_options = options
    try:
        yield
    finally:
        binding.create_pipeline_tuning_options = usual


@contextmanager
def quick_compilation() -> Iterator[None]:
    """Leave out the optimisations that take time and gain nothing: our loops already use lanes."""
    before = numba.config.OPT, numba.config.LOOP_VECTORIZE
    numba.config.LOOP_VECTORIZE = False
    try:
        with event.install_listener("numba:compile", _Nesting()), _without_unrolling():
            yield
    finally:
        numba.config.OPT, numba.config.LOOP_VECTORIZE = before


def routine(function: F) -> F:
    """Compile a function that only kernels call."""
    return cast(F, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def step(function: F) -> F:
    """Compile a function into each of its callers."""
    return cast(F, numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))


def part(function: F) -> F:
    """Paste a function into its one caller. Each level of calls is optimised again in the next,
    so this shortens the first run."""
    return cast(F, numba.njit(inline="always", **_OPTIONS)(function))


def aligned_zeros(*shape: int) -> Floats:
    """An array that starts on a cache line, so that no run of lanes straddles two."""
    size = math.prod(shape)
    padded = np.zeros(size + SIMD_WIDTH)
    skip = -padded.ctypes.data % (8 * SIMD_WIDTH) // 8
    return padded[skip : skip + size].reshape(shape)


def zeros_together(layout: Collection[tuple[Any, tuple[int, ...]]]) -> list[Any]:
    """Aligned arrays of these types and shapes. In one block, they get NumPy's huge pages."""
    lines = [-(-np.dtype(kind).itemsize * math.prod(shape) // 64) | 1 for kind, shape in layout]
    block = aligned_zeros((_HUGE_PAGE_BYTES // 64 + sum(lines)) * SIMD_WIDTH)
    first = -block.ctypes.data % _HUGE_PAGE_BYTES
    starts = accumulate((64 * count for count in lines), initial=first)
    return [np.ndarray(shape, kind, block, at) for (kind, shape), at in zip(layout, starts)]


@intrinsic
def clock(_: Any) -> Any:
    """Wall time in seconds, from C's `timespec_get`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        word, double = ir.IntType(64), ir.DoubleType()
        time = cgutils.alloca_once(builder, word, size=2)
        declared = ir.FunctionType(ir.IntType(32), [word.as_pointer(), ir.IntType(32)])
        builder.call(
            cgutils.get_or_insert_function(builder.module, declared, "timespec_get"),
            [time, ir.IntType(32)(1)],
        )
        seconds, nanoseconds = (
            builder.sitofp(builder.load(builder.gep(time, [word(i)])), double) for i in (0, 1)
        )
        return builder.fadd(seconds, builder.fmul(nanoseconds, double(1e-9)))

    return types.float64(), generate
