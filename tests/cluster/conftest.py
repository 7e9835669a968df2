"""A SLURM of two nodes on this machine's loopback, with a munge key and socket of its own."""

import getpass
import os
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import pytest


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def configuration(folder):
    user, host = getpass.getuser(), socket.gethostname().split(".")[0]
    nodes = "\n".join(
        f"NodeName={name} NodeHostname={host} NodeAddr=127.0.0.1 Port={free_port()} CPUs=2"
        for name in ("one", "two")
    )
    return f"""ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmctldPort={free_port()}
SlurmUser={user}
SlurmdUser={user}
AuthInfo=socket={folder}/munge.socket,cred_expire=10
StateSaveLocation={folder}
SlurmdSpoolDir={folder}/%n
SlurmctldPidFile={folder}/controller.pid
SlurmdPidFile={folder}/%n.pid
SlurmctldLogFile={folder}/controller.log
SlurmdLogFile={folder}/%n.log
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
SlurmdParameters=config_overrides
SchedulerParameters=sched_interval=2
{nodes}
PartitionName=all Nodes=ALL Default=YES State=UP
"""


def wait_for(condition, what, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.2)


@pytest.fixture(scope="session")
def slurm():
    """The environment in which SLURM's commands reach it."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"], "/usr/sbin"])
    for program in ("munged", "slurmctld", "slurmd", "mpirun.openmpi"):
        assert shutil.which(program, path=path), "install slurm-wlm, munge and openmpi-bin"
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        env = os.environ | {"SLURM_CONF": str(folder / "slurm.conf"), "PATH": path}
        (folder / "slurm.conf").write_text(configuration(folder))
        (folder / "key").touch(0o600)
        (folder / "key").write_bytes(os.urandom(128))

        def serve(*command):
            quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            stack.callback(
                stack.enter_context(subprocess.Popen(command, env=env, **quiet)).terminate
            )

        def idle_nodes():
            command = ["sinfo", "--Node", "--noheader", "--format=%t"]
            return subprocess.run(command, env=env, capture_output=True, text=True).stdout.split()

        files = {
            "key-file": "key",
            "socket": "munge.socket",
            "pid-file": "pid",
            "seed-file": "seed",
        }
        serve(
            "munged", "--foreground", "--force", *(f"--{k}={folder / v}" for k, v in files.items())
        )
        wait_for((folder / "munge.socket").exists, "munge")
        serve("slurmctld", "-D")
        for name in ("one", "two"):
            (folder / name).mkdir()
            serve("slurmd", "-D", "-N", name)
        wait_for(lambda: idle_nodes() == ["idle", "idle"], "the nodes", 60)
        yield env
        subprocess.run(["scancel", "--partition=all"], env=env)
