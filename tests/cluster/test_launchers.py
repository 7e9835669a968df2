"""Real launchers: SLURM over two nodes, and Open MPI."""

import json
import os
import re
import signal
import subprocess
import sys

import pytest

from tests.cli.test_processes import OPTIONS, assert_resumes_as_unbroken, simulated, trained
from tests.cluster.conftest import wait_for
from tests.support import COBRE, ROOT, cobre

TWO_NODES = ["srun", "--mpi=pmi2", "--nodes=2", "--ntasks=3"]
OPEN_MPI = ["mpirun.openmpi", "--allow-run-as-root", "--oversubscribe"]
WITH_OPEN_MPI = os.environ | {"MPI4PY_MPIABI": "openmpi", "MPI4PY_LIBMPI": "libmpi.so.40"}


def run(*command, env):
    return subprocess.run(
        list(map(str, command)), env=env, capture_output=True, text=True, timeout=300
    )


def test_two_hosts_give_the_bits_of_one_process(slurm, case, tmp_path):
    sizes = "from mpi4py import MPI; print(MPI.COMM_WORLD.Split_type(MPI.COMM_TYPE_SHARED).size)"
    assert sorted(run(*TWO_NODES, sys.executable, "-c", sizes, env=slurm).stdout.split()) == [
        "1",
        "2",
        "2",
    ]
    regional, options = case("regional"), [*OPTIONS, "--scenarios", 7, "--threads", 1]
    assert cobre("run", regional.path, *options)[0] == 0
    done = run(
        *TWO_NODES, *COBRE, "run", regional.path, *options, "--output", tmp_path / "b", env=slurm
    )
    assert done.returncode == 0, done.stderr
    assert trained(tmp_path / "b") == trained(regional.output)
    assert simulated(tmp_path / "b") == simulated(regional.output)


def test_a_failure_on_one_host_ends_them_all(slurm, case):
    script = """
import os
from cobre_cli.main import main
from cobre_sddp.graph.stage import StageProblem
if os.environ["SLURMD_NODENAME"] == "two":
    StageProblem.solve = lambda *_, **__: 1 / 0
main()"""
    done = run(*TWO_NODES, sys.executable, "-c", script, "train", case("regional").path, env=slurm)
    assert (done.returncode != 0, "ZeroDivisionError" in done.stderr) == (True, True)


@pytest.mark.parametrize("option", ["--mpi=none", "--mpi=pmix"])
def test_the_wrong_option_is_told_the_right_one(slurm, case, option):
    done = run("srun", option, "--ntasks=2", *COBRE, "train", case("tutorial").path, env=slurm)
    assert (done.returncode, "srun --mpi=pmi2" in done.stderr) == (4, True), done.stderr


def test_the_script_of_the_manual_stops_is_requeued_and_resumes(slurm, case, tmp_path):
    regional, output = case("regional"), tmp_path / "runs"
    with regional.edit("config.json") as config:
        config["training"]["stopping_rules"] = [{"type": "iteration_limit", "limit": 120}]
    regional.path = regional.path.rename(tmp_path / "study")
    (script,) = re.findall(
        r"^```bash\n(.*?)^```", (ROOT / "docs/clusters.md").read_text(), re.M | re.S
    )
    (tmp_path / "job").write_text(script)
    fitting = ["--nodes=2", "--ntasks-per-node=1", "--cpus-per-task=2", f"--chdir={tmp_path}"]
    job = run("sbatch", "--parsable", *fitting, tmp_path / "job", env=slurm).stdout.strip()
    log, output = tmp_path / f"slurm-{job}.out", output / job
    wait_for(lambda: log.exists() and "Training 1/" in log.read_text(), "the first iteration")
    run("scancel", "--signal=TERM", f"{job}.0", env=slurm)
    wait_for((output / "simulation/_SUCCESS").exists, "the job to be requeued and to end", 400)
    metadata = json.loads((output / "training/metadata.json").read_text())
    assert (metadata["resumed_after_iteration"] > 0, metadata["threads"]) == (True, 2)
    assert cobre("train", regional.path, "--output", tmp_path / "unbroken")[0] == 0
    assert trained(output) == trained(tmp_path / "unbroken")


def test_cores_that_open_mpi_leaves_idle_are_pointed_out(case):
    command = ["-n", 1, *COBRE, "train", case("tutorial").path, "--iterations", 1]
    assert "--bind-to none" in run(*OPEN_MPI, *command, env=WITH_OPEN_MPI).stderr
    assert "idle" not in run(*OPEN_MPI, "--bind-to", "none", *command, env=WITH_OPEN_MPI).stderr


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGTERM])
def test_a_signal_to_open_mpi_leaves_a_run_that_resumes(case, tmp_path, number):
    regional, output = case("regional"), tmp_path / "out"
    command = [
        *OPEN_MPI,
        "-n",
        "2",
        *COBRE,
        "train",
        regional.path,
        *OPTIONS,
        "--iterations",
        "100000",
    ]
    command += ["--output", output, "--threads", "1", "--output-format", "json-lines"]
    with subprocess.Popen(command, env=WITH_OPEN_MPI, stdout=subprocess.PIPE, text=True) as process:
        assert any('"iteration":3' in line for line in process.stdout)
        process.send_signal(number)
        rest = process.communicate(timeout=60)[0]
    if number == signal.SIGUSR1:
        assert (process.returncode, '"exit_code":5' in rest) == (5, True)
    assert_resumes_as_unbroken(regional, output)
