"""How this process was started: by which launcher, with which MPI, and on which cores."""

from __future__ import annotations

import os
import re
from typing import Any

from cobre_core.errors import CobreError, Problem
from cobre_core.machine import cores_of

_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_OF_MPI = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "PMIX_RANK")
_OWN_MPI = "or leave out the mpi extra, and install mpi4py alone over the site's MPI."


def launched_ranks() -> int:
    """How many ranks an MPI launcher started; 0 if none started this process."""
    # The shell of `srun --pty` is one task of a step, and no MPI job.
    if "SLURM_PTY_PORT" in os.environ and not any(map(os.environ.get, _OF_MPI)):
        return 0
    sizes = [os.environ[name] for name in _SIZE_VARIABLES if os.environ.get(name, "").isdigit()]
    return int(sizes[0]) if sizes else int("PMIX_RANK" in os.environ)


def world() -> Any:
    """The communicator of all ranks; None for a process that is alone."""
    ranks, under_slurm = launched_ranks(), "SLURM_STEP_NUM_TASKS" in os.environ
    told = any(name in os.environ for name in _SIZE_VARIABLES)
    if ranks == 0 or (ranks == 1 and told):
        return None
    try:
        import mpi4py

        mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        cause = str(error).splitlines()[0]
        message = f"an MPI launcher started this run, but mpi4py cannot be loaded ({cause})."
        raise _failure(
            message, "Install it: in the source folder, run pip install '.[mpi]'"
        ) from None
    is_mpich = "MPICH" in MPI.Get_library_version()
    if (
        is_mpich
        and "PMIX_RANK" in os.environ
        and "PMI_SIZE" not in os.environ
        and "pmix" not in MPI.Get_library_version().lower().replace("--without-pmix", "")
    ):
        way_out = (
            "Use `srun --mpi=pmi2`;"
            if under_slurm
            else "Use the mpiexec that came with the mpi extra;"
        )
        raise _failure(
            "the launcher speaks PMIx, and this MPICH does not.", f"{way_out} {_OWN_MPI}"
        )
    if not MPI.Is_initialized():
        MPI.Init_thread(MPI.THREAD_FUNNELED)
    if MPI.COMM_WORLD.size < ranks:
        message = f"the launcher started {ranks} ranks, but MPI sees {MPI.COMM_WORLD.size}."
        if under_slurm and "OMPI_COMM_WORLD_SIZE" not in os.environ:
            raise _failure(message, f"Start it with `srun --mpi={'pmi2' if is_mpich else 'pmix'}`.")
        raise _failure(message, "Use the mpiexec of the MPI library that mpi4py loads.")
    return MPI.COMM_WORLD if MPI.COMM_WORLD.size > 1 else None


def idle_cores(used: set[int]) -> list[Problem]:
    """A warning if the launcher bound a machine's ranks to fewer cores than it has itself."""
    granted = 0
    if "OMPI_COMM_WORLD_SIZE" in os.environ or "PMI_SIZE" in os.environ:
        granted = len(cores_of(os.getppid()))
    by_slurm = "SLURM_STEP_NUM_TASKS" in os.environ and "OMPI_COMM_WORLD_SIZE" not in os.environ
    if by_slurm:
        granted = _cpus_of_slurm_job()
    if granted <= len(used):
        return []
    option = (
        "mpirun --bind-to none"
        if "OMPI_COMM_WORLD_SIZE" in os.environ
        else "srun --cpus-per-task=N"
        if by_slurm
        else "mpiexec -bind-to none"
    )
    message = (
        f"the launcher bound the ranks here to {len(used)} of {granted} cores; the rest are idle."
    )
    return [Problem("IdleCores", message, {}, f"Start it with `{option}`.")]


def _cpus_of_slurm_job() -> int:
    """On this node. SLURM lists them by node, as in `72(x2),36`."""
    listed = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get("SLURM_JOB_CPUS_PER_NODE", ""))
    by_node = [int(cpus) for cpus, nodes in listed for _ in range(int(nodes or 1))]
    place = os.environ.get("SLURM_NODEID", "")
    # A node's number is within its step, which may have fewer nodes than the job.
    is_whole = os.environ.get("SLURM_STEP_NUM_NODES", str(len(by_node))) == str(len(by_node))
    if is_whole and place.isdigit() and int(place) < len(by_node):
        return by_node[int(place)]
    return min(by_node, default=0)


def _failure(message: str, suggestion: str) -> CobreError:
    return CobreError(Problem("MpiError", message, {}, suggestion))
