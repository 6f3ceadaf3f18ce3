"""SciPy's ``cg``, on our recurrence."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse.linalg
from numpy.typing import ArrayLike, NDArray

from spcg.krylov.iteration import InitialState, Iteration
from spcg.krylov.status import Status
from spcg.krylov.system import LinearSystem
from spcg.linear.selection import Request, Selection, automatic
from spcg.operators.checks import (
    check_callback,
    check_count,
    check_start,
    check_tolerance,
    check_vector,
)
from spcg.operators.operator import MatrixFreeOperator, Operator, as_operator
from spcg.operators.probes import product
from spcg.preconditioners.base import Preconditioner
from spcg.preconditioners.resolve import resolve


def cg(
    A: Any,
    b: ArrayLike,
    x0: ArrayLike | str | None = None,
    *,
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    M: Any = None,
    callback: Callable[[NDArray], object] | None = None,
) -> tuple[NDArray, int]:
    """Solve Ax = b by conjugate gradients: a faster, truthful ``scipy.sparse.linalg.cg``.

    Parameters
    ----------
    A : sparse matrix, ndarray or LinearOperator
        Symmetric or Hermitian, and positive definite. As in SciPy this is not checked, and other
        systems that CG happens to solve are solved.
    b : array_like, shape (n,) or (n, 1)
        The right-hand side.
    x0 : array_like or "Mb", optional
        A first guess; zero by default.
    rtol, atol : float
        Success means ``‖b − Ax‖ ≤ max(rtol·‖b‖, atol)`` for the x that is returned.
    maxiter : int, optional
        The most steps to take; 10n by default.
    M : sparse matrix, ndarray, LinearOperator or str, optional
        An approximate inverse of A, the name of one of `spcg.preconditioners`, or ``"auto"``.
    callback : callable, optional
        Called as ``callback(x)`` after every step, with an array that it may keep.

    Returns
    -------
    x : ndarray, shape (n,)
        The solution, or a finite approximation to it.
    info : int
        0 on success. Otherwise the number of steps taken, and at least 1; `spcg.solve` says why.

    Examples
    --------
    >>> import numpy as np, spcg
    >>> A, b = spcg.gallery.poisson2d(30), np.ones(900)
    >>> x, info = spcg.cg(A, b, rtol=1e-8)
    >>> info, bool(np.linalg.norm(b - A @ x) <= 1e-8 * np.linalg.norm(b))
    (0, True)
    """
    operator = as_operator(A)
    size = operator.shape[0]
    b = check_vector(b, size, "b")
    dtype = np.promote_types(operator.dtype, b.dtype)
    operator, b = operator.for_vectors(dtype), b.astype(dtype, copy=False)
    rtol, atol = check_tolerance(rtol, "rtol"), check_tolerance(atol, "atol")
    limit = 10 * size if maxiter is None else check_count(maxiter, "maxiter")
    callback = callback or None  # as from `verbose and report`, which SciPy allows
    check_callback(callback)
    if M is None and hasattr(A, "psolve"):
        M = MatrixFreeOperator(A.psolve, size, dtype, operator.threads)
    if isinstance(M, str) and M == "auto":
        selection = automatic(operator, None, Request(M))
    else:
        selection = Selection(resolve(M, operator))
    preconditioning = selection.preconditioning
    if isinstance(x0, str):
        if x0 != "Mb":
            raise ValueError(f"x0 must be a vector or 'Mb', not {x0!r}.")
        x0 = _apply(preconditioning.source if isinstance(M, str) else M, b)

    system = LinearSystem(operator, b, rtol, atol)
    iteration = Iteration(system, preconditioning, check_start(x0, b), callback=callback)
    tolerance = system.tolerance
    while True:
        status = iteration.advance(tolerance, selection.next_review(iteration, tolerance, limit))
        if not (trouble := selection.trouble(iteration, status, limit)):
            break
        selection.reconsider(iteration, trouble, tolerance)
    if status != Status.CONVERGED and iteration.steps < limit and (phase := _phase(operator, b)):
        # SciPy's step lengths are complex, so it solves any multiple of a Hermitian matrix.
        space, earlier = system.space, InitialState(iteration.history)
        turned = MatrixFreeOperator(lambda x: product(operator, space, x) / phase, size, dtype, 1)
        system = LinearSystem(turned, b / phase)
        iteration = Iteration(
            system, preconditioning, iteration.x, callback=callback, earlier=earlier
        )
        status = iteration.advance(tolerance, limit)
    return iteration.x, 0 if status == Status.CONVERGED else max(iteration.steps, 1)


def _phase(operator: Operator, b: NDArray) -> complex | None:
    """The unit number c, if it is not real, for which A / c looks Hermitian along two vectors."""
    if operator.dtype.kind != "c":
        return None
    space, first = operator.space(b.dtype), b / abs(b).max()
    probes = first, np.random.default_rng(0).standard_normal(len(b)).astype(b.dtype)
    with np.errstate(all="ignore"):
        quotients = [np.vdot(v, product(operator, space, v)) for v in probes]
        one, other = np.exp(1j * np.angle(quotients))
    return complex(one) if abs(one.imag) > 1e-4 > abs((one / other).imag) else None


def _apply(M: Any, b: NDArray) -> NDArray:
    """M b, at the scale that the user gave M."""
    if M is None:
        return b
    if not isinstance(M, Preconditioner | MatrixFreeOperator):
        M = scipy.sparse.linalg.aslinearoperator(M if hasattr(M, "shape") else np.asarray(M))
    return M.matvec(b.copy())
