"""Other systems, quotas and launchers, by stand-ins."""

import errno
import json
import mmap
import os
import subprocess
import sys
from collections import namedtuple

import psutil
import pytest

from cobre_cli.commands.time_left import seconds_for
from cobre_core import machine, scratch
from cobre_sddp import Team, launched_ranks
from cobre_sddp.execution.launch import idle_cores
from cobre_sddp.kernels import compiled
from cobre_sddp.lp import warm_up
from tests.support import OPTIMA

Mount = namedtuple("Mount", "mountpoint fstype")


@pytest.mark.parametrize(
    "files",
    [
        {"cgroup": "0::/job/step", "job/memory.max": "5000", "job/step/memory.max": "max"}
        | {"job/cpu.max": "150000 100000", "job/step/cpu.max": "max 100000"},
        {
            "cgroup": "4:memory:/job/step\n3:cpu,cpuacct:/job",
            "memory/job/memory.limit_in_bytes": 5000,
        }
        | {"cpu/job/cpu.cfs_quota_us": 150000, "cpu/job/cpu.cfs_period_us": 100000},
    ],
)
def test_the_least_limit_of_the_groups_above_binds(files, tmp_path, monkeypatch):
    for name, text in files.items():
        path = tmp_path / ("proc/self" if name == "cgroup" else "sys/fs/cgroup") / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(f"{text}\n")
    monkeypatch.setattr(machine, "SYSTEM_ROOT", tmp_path)
    assert (machine.memory_bytes(), machine.cpu_quota(), Team().threads) == (5000, 1.5, 1)


def test_a_tmpfs_is_no_scratch(tmp_path, monkeypatch):
    mounts = [Mount("/", "ext4"), Mount(str(tmp_path), "tmpfs")]
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: mounts)
    monkeypatch.setenv("TMPDIR", str(tmp_path))
    assert machine.scratch_folder() not in (None, str(tmp_path))


def test_scratch_files_need_no_fallocate(monkeypatch):
    monkeypatch.delattr(os, "posix_fallocate")
    monkeypatch.delattr(mmap, "MADV_DONTNEED")
    monkeypatch.setattr(scratch, "HELD_BYTES", 0)
    arrays = [scratch.in_use(scratch.scratch_zeros((2**20,))) for _ in range(2)]
    arrays[0][-1] = 7
    assert (arrays[0].base.size(), arrays[0].sum()) == (2**23, 7)


def test_it_runs_without_what_windows_lacks(case):
    script = f"""
import mmap, os, signal, sys, numba, platformdirs, polars, psutil, scipy.sparse
sys.modules["resource"] = None
del os.uname, os.sysconf, os.posix_fallocate, os.sched_getaffinity, mmap.MAP_PRIVATE, signal.SIGUSR1
del psutil.Process.rlimit, psutil.Process.cpu_affinity
import platform; platform.platform = lambda: "stand-in"
from cobre_cli.main import main
sys.argv[1:] = ["train", {str(case("cascade").path)!r}, "--output-format", "json"]
main()"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert json.loads(done.stdout)["data"]["lower_bound"] == pytest.approx(OPTIMA["cascade"])


def test_the_shell_of_srun_is_no_mpi_job(monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    assert launched_ranks() == 4
    monkeypatch.setenv("SLURM_PTY_PORT", "4000")
    assert launched_ranks() == 0


@pytest.mark.parametrize(
    ("cpus", "node", "warns"),
    [("2(x5)", 3, True), ("1(x5)", 0, False), ("1(x2),8", 2, True), ("1(x2),8", 1, False)],
)
def test_slurms_counts_are_read_in_every_form(monkeypatch, cpus, node, warns):
    given = {"STEP_NUM_TASKS": 1, "JOB_CPUS_PER_NODE": cpus, "NODEID": node}
    for name, value in given.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    assert bool(idle_cores({0})) == warns


def test_a_cache_that_fails_does_not_end_the_run(tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EDQUOT, "over quota")

    monkeypatch.setattr(warm_up, "cache_folder", lambda: tmp_path)
    monkeypatch.setattr(warm_up.FileLock, "acquire", refuse)
    assert warm_up.ensure_compiled(lambda: None) == []
    next(tmp_path.glob("compiled-*")).unlink()
    compiled._save(refuse)
    assert [each.kind for each in warm_up.ensure_compiled(lambda: None)] == ["CacheUnwritable"]
    compiled.unsaved.clear()


def test_the_time_left_allows_for_slower_iterations():
    seconds = [1 + 0.1 * i for i in range(100)]
    assert seconds_for(80, seconds[:20]) == pytest.approx(sum(seconds[20:]), rel=0.01)
