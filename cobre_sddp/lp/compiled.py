"""How kernels are compiled and cached, and the few machine operations that they use."""

from __future__ import annotations

import hashlib
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from cobre_sddp.lp.program import LANES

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


@cache
def cache_folder() -> Path:
    """A writable folder for this version of the kernels.

    Numba only watches the file of the function that it caches, so the folder is named after the
    source of them all.
    """
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.rglob("*.py")))
    name = hashlib.sha256(sources + numba.__version__.encode()).hexdigest()[:16]
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111 - never raises
    for root in filter(None, (os.environ.get("NUMBA_CACHE_DIR"), home)):
        folder = Path(root, "cobre", name)
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError:
            continue
        if os.access(folder, os.W_OK):
            return folder
    # A predictable name in a shared folder would let others plant code, so this one is private.
    return Path(tempfile.mkdtemp(prefix="cobre-"))


def kernel(function: F) -> F:
    """Compile a function that Python calls, and cache it."""
    before, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(cache_folder())
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    finally:
        numba.config.CACHE_DIR = before


def routine(function: F) -> F:
    """Compile a function that only kernels call."""
    return cast(F, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def step(function: F) -> F:
    """Compile a function into each of its callers: passing the tuples of arrays is not free."""
    return cast(F, numba.njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)(function))


_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


def _lanes(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), _VECTOR.as_pointer())


def _multiply_add(builder: Any, scalar: Any, lanes: Any, total: Any) -> Any:
    spread = ir.Constant(_VECTOR, ir.Undefined)
    for lane in range(LANES):
        spread = builder.insert_element(spread, scalar, ir.IntType(32)(lane))
    return builder.fadd(total, builder.fmul(spread, lanes, flags=["contract"]), flags=["contract"])


@intrinsic
def add_scaled(_: Any, target: Any, at: Any, source: Any, start: Any, factor: Any) -> Any:
    """`target[at : at + LANES] += factor * source[start : start + LANES]`, on flat offsets."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        to = _lanes(context, builder, target, values[0], values[1])
        lanes = builder.load(_lanes(context, builder, source, values[2], values[3]), align=8)
        builder.store(
            _multiply_add(builder, values[4], lanes, builder.load(to, align=8)), to, align=8
        )
        return context.get_dummy_value()

    return types.void(target, types.intp, source, types.intp, types.float64), generate


@intrinsic
def eliminate(
    _: Any, matrix: Any, at: Any, rows: Any, factors: Any, count: Any, vector: Any, sums: Any
) -> Any:
    """Over the lanes from `at`, with the sums held in registers:

    sums = sum(factors[k] * matrix[rows[k]] for k in range(count))
    matrix[rows[k]] -= factors[k] * vector
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        grid, listed, scales = (
            context.make_array(signature.args[i])(context, builder, values[i]) for i in (0, 2, 3)
        )
        width = builder.extract_value(grid.shape, 1)
        negated = builder.fneg(
            builder.load(_lanes(context, builder, vector, values[5], values[1]), align=8)
        )
        total = cgutils.alloca_once_value(builder, ir.Constant(_VECTOR, [0.0] * LANES))
        with cgutils.for_range(builder, values[4]) as loop:
            row = builder.zext(builder.load(builder.gep(listed.data, [loop.index])), width.type)
            factor = builder.load(builder.gep(scales.data, [loop.index]))
            offset = builder.add(builder.mul(row, width), values[1])
            place = _lanes(context, builder, matrix, values[0], offset)
            lanes = builder.load(place, align=8)
            builder.store(_multiply_add(builder, factor, lanes, builder.load(total)), total)
            builder.store(_multiply_add(builder, factor, negated, lanes), place, align=8)
        builder.store(
            builder.load(total), _lanes(context, builder, sums, values[6], values[1]), align=8
        )
        return context.get_dummy_value()

    return types.void(matrix, types.intp, rows, factors, types.intp, vector, sums), generate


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
