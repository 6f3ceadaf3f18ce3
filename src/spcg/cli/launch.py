"""Whether an MPI launcher started this process, learnt without loading MPI."""

import atexit
import os
import sys
import time
from contextlib import suppress

# Where each launcher leaves a process's rank, and their number: Open MPI; MPICH and its
# relatives; MVAPICH; srun. Slurm's SLURM_NTASKS will not do, since a batch script has it too.
_OPEN_MPI = "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"
_PMI = "PMI_RANK", "PMI_SIZE"
_MVAPICH = "MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"
_SLURM = "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"
_SECONDS_FOR_RANK_0 = 1.0


def rank_and_size() -> tuple[int, int | None]:
    """The number of this process, and how many were started, or None if only MPI can tell.

    With SPCG_MPI=0, each is alone.
    """
    if os.environ.get("SPCG_MPI") == "0":
        return 0, 1
    pmi, slurm = _numbers(_PMI), _numbers(_SLURM)
    if slurm and slurm[0] == 0 and _is_under_slurms_terminal():
        # srun may have given the shell PMI's variables too. MPICH's launcher adds one of its own.
        pmi = None if pmi == slurm and "MPI_LOCALRANKID" not in os.environ else pmi
        slurm = None
    if found := _numbers(_OPEN_MPI) or pmi or _numbers(_MVAPICH):
        return found
    if (rank := os.environ.get("PMI_ID", "")).isdecimal():  # as from `mpiexec -pmi-port`
        return int(rank), None
    return slurm or (0, 1)


def _numbers(names: tuple[str, str]) -> tuple[int, int] | None:
    rank, size = (os.environ.get(name, "") for name in names)
    return (int(rank), max(int(size), 1)) if rank.isdecimal() and size.isdecimal() else None


def _is_under_slurms_terminal() -> bool:
    """Whether this process was started from the shell of an `srun --pty`, rather than by srun.

    The tasks of a second srun from that shell inherit SLURM_PTY_PORT, but get no terminal.
    """
    task = os.environ.get("SLURM_TASK_PID", "")
    if "SLURM_PTY_PORT" not in os.environ or task == str(os.getpid()):
        return False
    with suppress(OSError, ValueError), open(f"/proc/{int(task or -1)}/stat", "rb") as status:
        terminal = int(status.read().rpartition(b")")[2].split()[4])
        return terminal != 0
    return True


def leave_to_first_rank(command: str) -> bool:
    """Whether an error in this command is rank 0's to print. If so, allow it the time.

    A launcher may end every process as soon as one fails. Once MPI has joined them, they end
    together anyway.
    """
    if command != "solve" or rank_and_size()[0] == 0:
        return False
    MPI = sys.modules.get("mpi4py.MPI")
    if MPI is None or not MPI.Is_initialized() or MPI.COMM_WORLD.size == 1:
        time.sleep(_SECONDS_FOR_RANK_0)
    return True


def join() -> bool:
    """Start MPI if a launcher started this process, and tell whether there are others.

    Raise if the processes cannot work as one.
    """
    rank, size = rank_and_size()
    if size == 1:
        return False
    alone = "To have each solve a system of its own, set SPCG_MPI=0."
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise ModuleNotFoundError(
            f"This is one of {size or 'the'} processes from an MPI launcher, but mpi4py cannot be "
            f"loaded ({error}), so each would solve the whole system. "
            f"Run: pip install mpi4py. {alone}"
        ) from error
    if not MPI.Is_initialized():  # as with MPI4PY_RC_INITIALIZE=0
        MPI.Init_thread()
        atexit.register(MPI.Finalize)
    joined = MPI.COMM_WORLD.size
    if joined <= rank or size not in (None, joined):
        raise ValueError(
            f"The launcher started {size or 'more'} processes, but MPI has joined {joined}. "
            f"Use the launcher of the MPI that mpi4py loads, which is {MPI.get_vendor()[0]}; "
            f"srun may need --mpi=pmix or --mpi=pmi2. {alone}"
        )
    return joined > 1
