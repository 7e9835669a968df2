"""What this process may use of its machine: cores, memory and folders. No other module asks."""

from __future__ import annotations

import math
import os
import socket
import stat
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path

import psutil

SYSTEM_ROOT = Path("/")
_IN_MEMORY = ("tmpfs", "ramfs", "devtmpfs")
_USUAL_OPEN_FILES = 256


def host_name() -> str:
    """It tells apart the nodes of a cluster."""
    return socket.gethostname()


def cores_of(process_id: int | None = None) -> set[int]:
    """Those that a process may run on; by default, this one."""
    with suppress(AttributeError, psutil.Error):
        return set(psutil.Process(process_id).cpu_affinity())
    return set(range(os.cpu_count() or 1)) if process_id is None else set()


def cpu_quota() -> float:
    """How many cores' time a container or a job is given; infinite if there is no such limit."""
    quotas = [math.inf]
    for group in _control_groups("cpu"):
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                time, period = map(int, " ".join((group / f).read_text() for f in files).split())
                quotas += [time / period] * (time > 0)
    return min(quotas)


def memory_bytes() -> int:
    """The least of the machine's, its control groups' and `ulimit`'s."""
    sizes = [psutil.virtual_memory().total, _limit("RLIMIT_DATA"), _limit("RLIMIT_AS")]
    for group in _control_groups("memory"):
        for file in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):
                sizes.append(int((group / file).read_text()))
    return min(size for size in sizes if size > 0)


def most_open_files() -> int:
    """For this process."""
    return most if (most := _limit("RLIMIT_NOFILE")) > 0 else _USUAL_OPEN_FILES


def scratch_folder() -> str | None:
    """The first usual one that is on a disk: a file in a tmpfs takes memory."""
    return _on_disk(os.environ.get("TMPDIR"), "/var/tmp", tempfile.gettempdir())


def cache_folders() -> Iterator[Path]:
    """Where compiled code may be kept, the best place first."""
    from platformdirs import user_cache_path

    if asked := os.environ.get("NUMBA_CACHE_DIR"):
        yield Path(asked, "cobre")
    with suppress(RuntimeError):  # Of a user with no home.
        if (usual := user_cache_path("cobre", appauthor=False)).is_absolute():
            yield usual
    # Others could plant code under a predictable name, so it must be this user's alone.
    with suppress(OSError, AttributeError):
        (own := Path(tempfile.gettempdir(), f"cobre-{os.getuid()}")).mkdir(0o700, exist_ok=True)
        if (found := own.lstat()).st_uid == os.getuid() and found.st_mode == stat.S_IFDIR | 0o700:
            yield own


@cache
def _on_disk(*folders: str | None) -> str | None:
    mounts = psutil.disk_partitions(all=True)
    for folder in (Path(each).resolve() for each in folders if each):
        above = [mount for mount in mounts[::-1] if folder.is_relative_to(mount.mountpoint)]
        nearest = max(above, key=lambda mount: len(mount.mountpoint), default=None)
        is_memory = nearest is not None and nearest.fstype in _IN_MEMORY
        if folder.is_dir() and os.access(folder, os.W_OK) and not is_memory:
            return str(folder)
    return None


def _limit(name: str) -> int:
    """Zero or less where there is none."""
    with suppress(AttributeError):
        return psutil.Process().rlimit(getattr(psutil, name))[0]
    return 0


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of all above it, each of whose limits binds it."""
    root, lines = SYSTEM_ROOT / "sys/fs/cgroup", []
    with suppress(OSError):
        lines = (SYSTEM_ROOT / "proc/self/cgroup").read_text().splitlines()
    for _, controllers, path in (line.split(":", 2) for line in ["0::/", *lines]):
        if not controllers or controller in controllers.split(","):
            own = Path(path.lstrip("/"))
            for each in (own, *own.parents):
                yield from (root / each, root / controller / each)
