"""Room for the arrays that grow with training: memory at first, and then scratch files.

A national study's cuts outgrow a laptop, but a pass needs one stage's at a time. An array in a file
is mapped, so it reads as any other does. The files have no names, and go when the process does.
"""

from __future__ import annotations

import math
import mmap
import os
import shutil
import tempfile
import threading
import weakref
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike, NDArray

from cobre_core.machine import most_open_files, scratch_folder

# For arrays in memory; and as much again for the files that were used last.
HELD_BYTES = 2**29
_LEAST_FILE_BYTES = 2**22
A = TypeVar("A", bound=NDArray[Any])


class _File:
    """A scratch file, which is closed once nothing maps it."""

    def __init__(self) -> None:
        file = tempfile.TemporaryFile(dir=scratch_folder())  # noqa: SIM115 - closed just below
        weakref.finalize(self, file.close)
        self.number = file.fileno()


class _InFile(mmap.mmap):
    """A mapping whose pages can leave memory without loss."""

    file: _File

    def leave_memory(self) -> None:
        """Where the system takes no such advice, it drops the pages when it needs the room."""
        with suppress(AttributeError):
            self.madvise(mmap.MADV_DONTNEED)


class _OwnFiles(threading.local):
    """The files that a thread may have brought into memory."""

    def __init__(self) -> None:
        self.files: weakref.WeakSet[_InFile] = weakref.WeakSet()


_lock, _own = threading.RLock(), _OwnFiles()
_in_memory: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()
_in_files: weakref.WeakSet[mmap.mmap] = weakref.WeakSet()
_used_last: weakref.WeakValueDictionary[int, _InFile] = weakref.WeakValueDictionary()


def room_in_files_bytes() -> int:
    """How much more the files may take: they leave as much of the disk free as they fill."""
    try:
        free = shutil.disk_usage(folder).free if (folder := scratch_folder()) else 0
    except OSError:
        return 0
    with _lock:
        return (free - sum(map(len, _in_files))) // 2


def scratch_zeros(shape: tuple[int, ...], dtype: DTypeLike = float) -> NDArray[Any]:
    """An array that costs no memory until it is written. Pass it through `in_use` to use it."""
    size = max(math.prod(shape), 1) * np.dtype(dtype).itemsize
    with _lock:
        if size >= _LEAST_FILE_BYTES and size + sum(map(len, _in_memory)) > HELD_BYTES:
            with suppress(OSError):
                return np.ndarray(shape, dtype, _mapped(_File(), size))
        try:
            # Straight from the system: the heap would hold on to each array that is outgrown.
            memory = mmap.mmap(-1, size, access=mmap.ACCESS_COPY)
        except OSError:
            raise MemoryError from None
        _in_memory.add(memory)
    return np.ndarray(shape, dtype, memory)


def scratch_copy(array: NDArray[Any]) -> NDArray[Any]:
    """The same values, to be kept for long."""
    if array.nbytes < _LEAST_FILE_BYTES:
        return array
    copy = in_use(scratch_zeros(array.shape, array.dtype))
    copy[...] = array
    return copy


def lengthened(array: NDArray[Any], used: int, rows: int) -> NDArray[Any]:
    """An array of at least so many rows, which begins with those that are used."""
    owner, row = _owner(array), array.shape[1:]
    if isinstance(owner, _InFile) and owner.size() == len(owner) == array.nbytes:
        with suppress(OSError), _lock:
            size = rows * math.prod(row) * array.itemsize
            return np.ndarray((rows, *row), array.dtype, _mapped(owner.file, size))
    longer = scratch_zeros((rows * 3 // 2, *row), array.dtype)
    longer[:used] = array[:used]
    return longer


def in_use(array: A) -> A:
    """Note that an array is wanted now. The files that were used longest ago leave memory."""
    owner = _owner(array)
    if isinstance(owner, _InFile):
        with _lock:
            _used_last.pop(id(owner), None)
            held = len(owner)
            for key, other in reversed(list(_used_last.items())):
                if (held := held + len(other)) > HELD_BYTES:
                    _used_last.pop(key).leave_memory()
            _used_last[id(owner)] = owner
            # Another thread may have pushed out a file that this one then read back in.
            for other in [file for file in _own.files if id(file) not in _used_last]:
                _own.files.remove(other)
                other.leave_memory()
            _own.files.add(owner)
    return array


def _owner(array: Any) -> Any:
    while isinstance(array, np.ndarray):
        array = array.base
    return array


def _mapped(file: _File, size: int) -> _InFile:
    if size > room_in_files_bytes() or most_open_files() < 3 * len(_in_files):
        raise OSError("no room")
    # A mapped write to a full disk would kill the process, so the space is claimed first.
    if hasattr(os, "posix_fallocate"):
        os.posix_fallocate(file.number, 0, size)
    else:
        os.ftruncate(file.number, size)
    mapping = _InFile(file.number, size)
    mapping.file = file
    _in_files.add(mapping)
    return mapping
