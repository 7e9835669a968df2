"""Loads the compiled code, compiling it first if this machine has none."""

from __future__ import annotations

import sys
from collections.abc import Callable
from contextlib import ExitStack, suppress

import numpy as np
from filelock import FileLock
from llvmlite import binding as llvm
from scipy import sparse

from cobre_core.errors import Problem
from cobre_core.fingerprints import fingerprint
from cobre_sddp.kernels.compiled import (
    PASSING,
    cache_folder,
    kernel_sources,
    quick_compilation,
    unsaved,
)
from cobre_sddp.lp.cut_sums import cut_heights, weighted_answer
from cobre_sddp.lp.program import Program, Sequences
from cobre_sddp.lp.simplex import Simplex

_MOST_WAIT_SECONDS = 60


def ensure_compiled(announce: Callable[[], None]) -> list[Problem]:
    """Of processes that start at once, one compiles while the others wait. Returns warnings."""
    folder = cache_folder()
    done = folder / f"compiled-{_installation()}"
    try:
        # Loading takes a moment too, which would otherwise count as the first iteration's work.
        loaded = done.exists() and _call_every_kernel()
    except Exception:  # Damaged files fail in whatever way their bytes lead to.
        loaded = False
    if not loaded:
        announce()
        with ExitStack() as held, quick_compilation():
            # Where locks fail, or a job that died left its marker, each compiles for itself.
            with suppress(OSError):
                held.enter_context(FileLock(folder / "lock", timeout=_MOST_WAIT_SECONDS))
            try:
                _call_every_kernel()
            except Exception:
                for path in folder.rglob("*.nb[ci]"):
                    path.unlink(missing_ok=True)
                _call_every_kernel()
            with suppress(OSError):
                if not unsaved:
                    done.touch()
    if done.exists() and not folder.name.startswith(PASSING):
        return []
    message = "no folder can keep the compiled solver, so each run compiles it again."
    return [Problem("CacheUnwritable", message, {}, "Set NUMBA_CACHE_DIR to a folder of your own.")]


def _installation() -> str:
    """What else numba keys its cache on: nodes of one cluster may differ in it."""
    sources = [(str(path), path.stat().st_mtime) for path in kernel_sources()]
    processor = llvm.get_host_cpu_name(), llvm.get_host_cpu_features().flatten()
    return fingerprint(sources, sys.version, processor)[:16]


def _call_every_kernel() -> bool:
    one, none = np.ones(2), np.zeros(0, dtype=np.int64)
    program = Program(
        sparse.csr_array([[1.0, -1.0]]), np.zeros(1), np.zeros(1), 0 * one, one, one, 1, none
    )
    no_cuts, heights, single = np.zeros((0, 0)), np.zeros((1, 1, 0)), np.ones((1, 1))
    cut_heights(one[:0], no_cuts, none, np.zeros((1, 0, 1)), heights[0], 1.0, single, heights)
    order = np.zeros((1, 1), dtype=np.int64)
    sequences = Sequences(np.ones((1, 1, 1)), heights, single, no_cuts, order, one[:0])
    answers, _ = Simplex(program).solve(sequences, [None], False, 0)
    weighted_answer(
        answers, single, no_cuts, none, one, 1.0, heights, np.zeros(1), single.copy(), heights[0]
    )
    return True
