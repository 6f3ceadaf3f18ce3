"""The public functions over MPI. Once the arguments are checked, the serial `System` solves."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike, NDArray

from spcg._display import counted
from spcg.linear.events import WideHalo
from spcg.linear.messages import conclude
from spcg.linear.outcome import Outcome
from spcg.linear.recycling import Recycler
from spcg.linear.result import Result
from spcg.linear.system import EXPECTED_SOLVES, System
from spcg.mpi.arguments import check_problem, check_system, require_agreement
from spcg.mpi.operator import DistributedOperator, check_rows
from spcg.mpi.ranks import ranks_of
from spcg.operators.checks import check_count
from spcg.operators.state import STATE_VERSION, check_version

# A note advises renumbering above so many entries exchanged for each unknown, and so many unknowns.
WIDE_HALO, MIN_NOTED_SIZE = 0.5, 100_000


def solve(
    A_rows: Any,
    b_rows: ArrayLike,
    comm: Any = None,
    *,
    x0: ArrayLike | None = None,
    rtol: float | None = None,
    atol: float = 0.0,
    etol: float | None = None,
    maxiter: int | None = None,
    M: str | None = "auto",
    nullspace: ArrayLike | None = None,
    callback: Callable[[NDArray], object] | None = None,
    threads: int | None = None,
    one_reduction: bool = False,
) -> Result:
    """Solve Ax = b, where each rank holds a block of the rows. Every rank must call it.

    Parameters
    ----------
    A_rows : sparse matrix or ndarray, shape (m, n)
        This rank's rows, with global column numbers. Rank 0 has the first block, rank 1 the next,
        and so on; m may differ from rank to rank, and may be zero.
    b_rows : array_like, shape (m,) or (m, k)
        The same rows of b.
    comm : mpi4py.MPI.Comm, optional
        The ranks that take part; ``MPI.COMM_WORLD`` by default.
    x0, nullspace : array_like, optional
        This rank's rows of a first guess, and of the null vectors of a singular A.
    rtol, atol, etol, maxiter
        As for `spcg.solve`, of the whole system, and the same on every rank.
    M : {"auto", "jacobi", "amg", "none"} or None
        The preconditioner. ``"auto"`` chooses between Jacobi and AMG.
    callback : callable, optional
        Called with this rank's rows of x after every step. Any of the ranks may have one, and
        StopIteration from any of them ends the solve.
    threads : int, optional
        The most threads for this rank. By default, its share of the machine's cores.
    one_reduction : bool
        Take a single global sum a step, by the recurrence of Chronopoulos and Gear, at the cost
        of one more pass over the vectors. It pays on slow networks and on very many ranks.

    Returns
    -------
    Result
        Its ``x`` and ``certificate`` hold this rank's rows. The rest, apart from the times, is
        the same on every rank.

    Raises
    ------
    ValueError, TypeError
        On every rank, if the input is bad on any.

    Examples
    --------
    >>> import numpy as np, spcg, spcg.mpi
    >>> from mpi4py import MPI
    >>> rank, size = MPI.COMM_WORLD.rank, MPI.COMM_WORLD.size
    >>> rows = spcg.gallery.poisson2d(30)[900 * rank // size : 900 * (rank + 1) // size]
    >>> result = spcg.mpi.solve(rows, rows @ np.ones(900))
    >>> result.converged, np.allclose(result.x, 1)
    (True, True)
    """
    started, ranks = time.perf_counter(), ranks_of(comm)
    with ranks.guarded():
        system = check_system(A_rows, ranks, M, nullspace, threads, one_reduction, solves=1)
        b, x0, tolerances, callback = check_problem(
            system.operator, b_rows, x0, (rtol, atol, etol, maxiter), callback
        )
        ready = _prepare(system, b.dtype)
        outcome = _noting_halo(system.solve(b, x0, tolerances, callback), system.operator)
    return conclude(outcome, tolerances, ready - started, time.perf_counter() - ready)


class Solver:
    """Set up once for a distributed matrix, and solve with it often.

    Every rank must make it, and call each of its methods, together. So too with a deep copy, and
    with loading a pickle, which holds one rank's rows. Both do the set-up again, and begin with no
    recycled vectors. Only a Solver on COMM_WORLD or COMM_SELF can be pickled.

    Parameters
    ----------
    A_rows : sparse matrix or ndarray
        As for `solve`. Its entries are copied: later changes reach the solver only by `update`.
    comm, M, nullspace, threads, one_reduction
        As for `solve`. ``"auto"`` spends more on the set-up than it would for a single solve.
    recycle : int
        As for `spcg.Solver`, and the same on every rank.

    Examples
    --------
    >>> import numpy as np, spcg, spcg.mpi
    >>> from mpi4py import MPI
    >>> solver = spcg.mpi.Solver(spcg.gallery.poisson2d(20), MPI.COMM_SELF, M="amg")
    >>> [solver.solve(np.full(400, load)).converged for load in (1.0, 2.0)]
    [True, True]
    """

    def __init__(
        self,
        A_rows: Any,
        comm: Any = None,
        *,
        M: str | None = "auto",
        nullspace: ArrayLike | None = None,
        threads: int | None = None,
        one_reduction: bool = False,
        recycle: int = 0,
    ) -> None:
        started, ranks = time.perf_counter(), ranks_of(comm)
        self._comm, self._ranks, self._threads = comm, ranks, threads
        with ranks.guarded():
            with ranks.together():
                self._recycler = Recycler(check_count(recycle, "recycle"))
            require_agreement(ranks, recycle=self._recycler.capacity)
            self._system = system = check_system(
                A_rows, ranks, M, nullspace, threads, one_reduction, EXPECTED_SOLVES
            )
            self._setup_seconds = _prepare(system, system.operator.dtype) - started

    def solve(
        self,
        b_rows: ArrayLike,
        x0: ArrayLike | None = None,
        *,
        rtol: float | None = None,
        atol: float = 0.0,
        etol: float | None = None,
        maxiter: int | None = None,
        callback: Callable[[NDArray], object] | None = None,
    ) -> Result:
        """Solve Ax = b. The arguments and the Result are those of `spcg.mpi.solve`.

        Examples
        --------
        >>> import numpy as np, spcg.mpi
        >>> from mpi4py import MPI
        >>> spcg.mpi.Solver(np.diag([2.0, 4.0]), MPI.COMM_SELF).solve([2.0, 2.0]).x.round(6)
        array([1. , 0.5])
        """
        system = self._system
        with self._ranks.guarded():
            b, x0, tolerances, callback = check_problem(
                system.operator, b_rows, x0, (rtol, atol, etol, maxiter), callback
            )
            started = time.perf_counter()
            ready = _prepare(system, b.dtype)  # for a b in another precision than A's
            self._setup_seconds += ready - started
            outcome = self._recycler.solve(system, b, x0, tolerances, callback)
        outcome = _noting_halo(outcome, system.operator)
        return conclude(outcome, tolerances, self._setup_seconds, time.perf_counter() - ready)

    def update(self, A_rows: Any) -> None:
        """Take new entries for the same rows. The kind of preconditioner is kept, and rebuilt.

        Parameters
        ----------
        A_rows : sparse matrix or ndarray
            Of the same shape as before. If it is refused, the solver keeps the old one.

        Examples
        --------
        >>> import numpy as np, spcg.mpi
        >>> from mpi4py import MPI
        >>> solver = spcg.mpi.Solver(np.diag([2.0, 4.0]), MPI.COMM_SELF)
        >>> solver.update(np.diag([1.0, 2.0]))
        >>> solver.solve([2.0, 2.0]).x.round(6)
        array([2., 1.])
        """
        started, ranks, old = time.perf_counter(), self._ranks, self._system.operator
        with ranks.guarded():
            operator = check_rows(A_rows, ranks, old.threads, True, old.one_reduction)
            with ranks.together(name_rank=True):
                if operator.partition.count != old.partition.count:
                    raise ValueError(
                        f"update needs the same {old.partition.count} rows as before, but A_rows "
                        f"has {operator.partition.count}. Make a new Solver for another partition."
                    )
            self._system = self._system.updated(operator)
            self._setup_seconds = _prepare(self._system, operator.dtype) - started

    def __getstate__(self) -> dict[str, Any]:
        """The local rows, with global column numbers, and the options."""
        system, operator = self._system, self._system.operator
        rows = operator.block.original
        options = {"M": system.request.M, "nullspace": system.null_vectors}
        options |= {"one_reduction": operator.one_reduction, "recycle": self._recycler.capacity}
        return {
            "version": STATE_VERSION,
            "comm": self._comm,
            "data": rows.data,
            "indices": operator.partition.globalised(rows.indices, operator.halo.ghosts),
            "indptr": rows.indptr,
            "shape": (rows.rows, operator.shape[0]),
            "options": options | {"threads": self._threads},
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state, type(self))
        rows = sp.csr_array((state["data"], state["indices"], state["indptr"]), state["shape"])
        Solver.__init__(self, rows, state["comm"], **state["options"])

    def __deepcopy__(self, memo: dict[int, Any]) -> "Solver":
        twin = object.__new__(Solver)
        twin.__setstate__(self.__getstate__())
        return twin

    def __repr__(self) -> str:
        operator, name = self._system.operator, self._system.preconditioner
        return (
            f"<Solver: {operator.shape[0]:,} unknowns on {counted(operator.ranks.size, 'rank')}, "
            f"{operator.dtype}, preconditioner {name}>"
        )


def _prepare(system: System, dtype: np.dtype) -> float:
    """Make the set-up and the tuned storage, and return the time at which they were ready."""
    system.setup(dtype).facts.operator.storage()
    return time.perf_counter()


def _noting_halo(outcome: Outcome, operator: DistributedOperator) -> Outcome:
    is_wide = operator.shape[0] > MIN_NOTED_SIZE and operator.halo_share > WIDE_HALO
    return outcome.noting(WideHalo(operator.halo_share)) if is_wide else outcome
