"""The public functions: `solve`, and `Solver` for many solves with one matrix."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse.linalg import LinearOperator

from spcg.linear.messages import conclude
from spcg.linear.nullspace import check_nullspace
from spcg.linear.recycling import Recycler
from spcg.linear.result import Result
from spcg.linear.selection import Request
from spcg.linear.system import EXPECTED_SOLVES, System
from spcg.linear.tolerances import Tolerances, check_tolerances
from spcg.operators.checks import check_callback, check_count, check_start, check_vector
from spcg.operators.linear_operator import HermitianOperator
from spcg.operators.operator import (
    MatrixFreeOperator,
    Operator,
    SparseOperator,
    as_operator,
    copied_rows,
)
from spcg.operators.state import STATE_VERSION, check_version, matrix_from_state, matrix_state


def solve(
    A: Any,
    b: ArrayLike,
    x0: ArrayLike | None = None,
    *,
    rtol: float | None = None,
    atol: float = 0.0,
    etol: float | None = None,
    maxiter: int | None = None,
    M: Any = "auto",
    nullspace: ArrayLike | None = None,
    callback: Callable[[NDArray], object] | None = None,
    threads: int | None = None,
) -> Result:
    """Solve Ax = b, check the answer, and say how far to trust it.

    It chooses a preconditioner and runs conjugate gradients. If the residual is met but the
    estimated error is still large, it goes on.

    Parameters
    ----------
    A : sparse matrix, ndarray or LinearOperator
        Symmetric or Hermitian, and positive definite. Also solved: a negative definite A, one
        with Dirichlet rows whose columns were left in, a singular one, and with ``M="auto"`` an
        indefinite one.
    b : array_like, shape (n,) or (n, k)
        One right-hand side, or one in each column.
    x0 : array_like, optional
        A first guess, of b's shape; zero by default.
    rtol, atol : float, optional
        The residual must meet ``‖b − Ax‖ ≤ max(rtol·‖b‖, atol)``, in every column. Without
        `etol`, `rtol` defaults to 1e-8 in double precision and 1e-5 in single. If no tolerance is
        given, a residual as small as rounding allows has converged too.
    etol : float, optional
        The estimate of ‖x − x*‖ / ‖x*‖ must meet this. Given alone, it replaces the residual test.
    maxiter : int, optional
        The most steps for a column; 10n by default.
    M : str, preconditioner, sparse matrix, ndarray, LinearOperator or None
        ``"auto"``, ``"none"``, ``"jacobi"``, ``"block-jacobi"``, ``"ssor"``, ``"chebyshev"``,
        ``"ichol"``, ``"amg"`` or ``"cholesky"``; or an approximate inverse of A.
    nullspace : array_like, shape (n,) or (n, m), optional
        Null vectors of a singular A, in any basis. Those that are constant on a connected
        component of A are found without it.
    callback : callable, optional
        Called as ``callback(x)`` after every step, with an array of b's shape that it may keep.
        If it raises StopIteration, the solve ends with the status ``stopped``.
    threads : int, optional
        The most threads to use. By default, as many as the environment allows.

    Returns
    -------
    Result
        With x, in the precision of A and b; the status; and an estimate of the error.

    Raises
    ------
    ValueError, TypeError
        If an argument has the wrong shape or type, or holds NaN or infinity.
    KeyboardInterrupt
        On Ctrl-C. If CG had begun, the exception's ``result`` is the Result so far.

    Warns
    -----
    ConvergenceWarning
        If the solve did not converge. The message gives the cause and what to try.
    AccuracyWarning
        If it converged, at the default tolerance or a tighter one, with an estimated error
        above 1e-3, or one that could not be checked.

    See Also
    --------
    Solver : Keeps the set-up, for many solves with one matrix.
    cg : SciPy's function, with its stopping rule.

    Examples
    --------
    >>> import numpy as np, spcg
    >>> A, truth = spcg.gallery.poisson2d(30), np.linspace(0, 1, 900)
    >>> result = spcg.solve(A, A @ truth)
    >>> result.converged, result.error_estimate < 1e-5, np.allclose(result.x, truth, atol=1e-5)
    (True, True, True)
    """
    started = time.perf_counter()
    operator = as_operator(A, threads=threads)
    b, x0, tolerances = _check_problem(operator, b, x0, (rtol, atol, etol, maxiter), callback)
    request = Request(M, solves=max(b.shape[1], 1) if b.ndim == 2 else 1, are_columns=True)
    system = System(operator, request, check_nullspace(nullspace, len(b)))
    system.setup(b.dtype)
    ready = time.perf_counter()
    outcome = system.solve(b, x0, tolerances, callback)
    return conclude(outcome, tolerances, ready - started, time.perf_counter() - ready)


class Solver:
    """Set up once for a matrix, and solve with it often.

    Threads may share a Solver. It can be pickled and copied, and then does its set-up again.

    Parameters
    ----------
    A : sparse matrix, ndarray or LinearOperator
        As for `solve`. Its entries are copied: later changes reach the solver only by `update`.
    M, nullspace, threads
        As for `solve`. ``"auto"`` spends more on the set-up than it would for a single solve.
    recycle : int
        The most vectors to keep from earlier solves; 20 suits most sequences. Each solve then
        starts from `x0` plus their best combination, and long solves deflate the slow modes that
        earlier ones found. With 0, no solve starts from the results of another.

    Examples
    --------
    >>> import numpy as np, spcg
    >>> A, b = spcg.gallery.poisson2d(20), np.ones(400)
    >>> solver = spcg.Solver(A)
    >>> x = solver.solve(b).x
    >>> solver.update(2 * A)
    >>> np.allclose(solver.solve(b, x0=x).x, x / 2)
    True

    A load that combines earlier ones needs no step:

    >>> solver = spcg.Solver(A, "jacobi", recycle=20)
    >>> loads = b, np.arange(400.0)
    >>> steps = [solver.solve(load, rtol=1e-10).iterations for load in loads]
    >>> solver.solve(3 * loads[0] + loads[1]).iterations
    0
    """

    def __init__(
        self,
        A: Any,
        M: Any = "auto",
        *,
        nullspace: ArrayLike | None = None,
        threads: int | None = None,
        recycle: int = 0,
    ) -> None:
        started, self._recycler = time.perf_counter(), Recycler(check_count(recycle, "recycle"))
        operator, self._threads = _copied(as_operator(A, threads=threads)), threads
        null_vectors = check_nullspace(nullspace, operator.shape[0])
        self._system = System(operator, Request(M, EXPECTED_SOLVES), null_vectors)
        self._system.setup(operator.dtype)
        self._setup_seconds = time.perf_counter() - started

    def solve(
        self,
        b: ArrayLike,
        x0: ArrayLike | None = None,
        *,
        rtol: float | None = None,
        atol: float = 0.0,
        etol: float | None = None,
        maxiter: int | None = None,
        callback: Callable[[NDArray], object] | None = None,
    ) -> Result:
        """Solve Ax = b. The arguments, the Result and the warnings are those of `spcg.solve`.

        The Result's ``setup_seconds`` is the time of the latest set-up or update.

        Examples
        --------
        >>> import numpy as np, spcg
        >>> spcg.Solver(np.diag([2.0, 4.0])).solve([2.0, 2.0]).x.round(6)
        array([1. , 0.5])
        """
        started, system = time.perf_counter(), self._system
        b, x0, tolerances = _check_problem(
            system.operator, b, x0, (rtol, atol, etol, maxiter), callback
        )
        outcome = self._recycler.solve(system, b, x0, tolerances, callback)
        return conclude(outcome, tolerances, self._setup_seconds, time.perf_counter() - started)

    def update(self, A: Any) -> None:
        """Take new values for A, reusing the set-up that depends only on its pattern.

        If the pattern has changed, as when a sum drops an entry that became zero, the set-up is
        done afresh. A preconditioner from `spcg.preconditioners` is rebuilt with its options; any
        other M is kept as it is. The vectors of `nullspace` must still be null vectors.
        Recycled vectors are kept.

        Parameters
        ----------
        A : sparse matrix, ndarray or LinearOperator
            Of the same shape as before. If it is refused, the solver keeps the old one.

        Examples
        --------
        >>> import numpy as np, spcg
        >>> solver = spcg.Solver(np.diag([2.0, 4.0]))
        >>> solver.update(np.diag([1.0, 2.0]))
        >>> solver.solve([2.0, 2.0]).x.round(6)
        array([2., 1.])
        """
        started = time.perf_counter()
        operator = _copied(as_operator(A, threads=self._threads))
        if operator.shape != (shape := self._system.operator.shape):
            raise ValueError(
                f"update needs a matrix of the same shape {shape}, but this one has "
                f"{operator.shape}. Make a new Solver for it."
            )
        self._system = self._system.updated(operator)
        self._setup_seconds = time.perf_counter() - started

    def inverse(self) -> LinearOperator:
        """A⁻¹ as a LinearOperator, for ``eigsh(OPinv=)`` and Schur complements.

        Each product is a `solve` at the default tolerance, with its warnings. The operator follows
        later calls of `update`.

        Examples
        --------
        >>> import numpy as np, spcg
        >>> (spcg.Solver(np.diag([2.0, 4.0])).inverse() @ [2.0, 2.0]).round(6)
        array([1. , 0.5])
        """
        A = self._system.operator
        return HermitianOperator(self._x, A.shape[0], A.dtype)

    def _x(self, b: NDArray) -> NDArray:
        return self.solve(b).x

    def __getstate__(self) -> dict[str, Any]:
        """A's arrays, the options and the recycled vectors. The set-up is done again on loading."""
        system = self._system
        return {
            "version": STATE_VERSION,
            "matrix": matrix_state(system.operator),
            "M": system.request.M,
            "nullspace": system.null_vectors,
            "threads": self._threads,
            "recycle": self._recycler.capacity,
            "recycled": self._recycler.saved(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_version(state, type(self))
        options = {name: state[name] for name in ("M", "nullspace", "threads")}
        matrix = matrix_from_state(state["matrix"])
        Solver.__init__(self, matrix, **options, recycle=state.get("recycle", 0))
        self._recycler.restore(state.get("recycled", []))

    def __repr__(self) -> str:
        operator, name = self._system.operator, self._system.preconditioner
        return f"<Solver: {operator.shape[0]:,} unknowns, {operator.dtype}, preconditioner {name}>"


def _copied(operator: Operator) -> Operator:
    """The same matrix in memory of its own, so that it stays the one that was set up for."""
    if isinstance(operator, SparseOperator):
        return SparseOperator(copied_rows(operator.original), operator.largest, operator.threads)
    if isinstance(operator, MatrixFreeOperator) and operator.dense is not None:
        dense = operator.dense.copy()
        return MatrixFreeOperator(dense.dot, len(dense), dense.dtype, operator.threads, dense)
    return operator


def _check_problem(
    operator: Operator, b: Any, x0: Any, tolerances: tuple[Any, Any, Any, Any], callback: Any
) -> tuple[NDArray, NDArray | None, Tolerances]:
    """Checked b and x0, in the precision of A and b together, and the tolerances."""
    size = operator.shape[0]
    b = check_vector(b, size, "b", several=True)
    b = b.astype(np.promote_types(operator.dtype, b.dtype), copy=False)
    check_callback(callback)
    return b, check_start(x0, b), check_tolerances(*tolerances, b.dtype, size)
