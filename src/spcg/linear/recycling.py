"""A sequence of solves that learn from each other.

Each starts from a projection on the earlier solutions. If the first is long, its slow modes are
deflated in the next, and refined for as long as that lowers the work per digit. A deflated M has a
`Setup` of its own, so the error estimate rests on a probe of the very operator that CG ran on.

The state is immutable, and a solve replaces it whole. So threads need no lock: at worst, what one
of them has learnt is lost.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from spcg._kernels import Space
from spcg.krylov.iteration import Callback
from spcg.krylov.status import Status
from spcg.linear.deflation import Deflated, Sampler, slow_modes, step_work
from spcg.linear.outcome import Outcome
from spcg.linear.projection import Projection, Solutions
from spcg.linear.selection import Selection
from spcg.linear.setup import Setup
from spcg.linear.system import System
from spcg.linear.tolerances import Tolerances
from spcg.operators.checks import contiguous
from spcg.preconditioners.resolve import Preconditioning

# These are empirical. The cost of a solve is its work for each digit that the residual falls.
MIN_DEFLATED_STEPS = 60  # steps; a shorter solve would not repay the search for its slow modes
MAX_MODE_SHARE = 0.75  # of the vectors that are kept
MIN_SAMPLES = 24  # iterates that a solve may hold while its modes are sought
MIN_GAIN = 1.15  # ratio of costs, for new modes to be refined again
MAX_LOSS = 2  # ratio of costs after an update, before the modes are sought afresh


class Deflation(NamedTuple):
    """Slow modes; the set-up that deflates them, once built; and its work per digit, once known."""

    modes: tuple[NDArray, ...] = ()
    setup: Setup | None = None
    cost: float = math.inf


class State(NamedTuple):
    """What the solves in one dtype have left. It was fitted to this `setup` and `M`."""

    solutions: Solutions = Solutions()
    deflation: Deflation = Deflation()
    best: Deflation | None = Deflation()  # of those tried; None once the search has ended
    is_long: bool = True  # whether the latest solve was
    is_updated: bool = False  # whether A has changed since the modes were found
    setup: Setup | None = None
    M: Preconditioning | None = None


class Recycler:
    """Solves with a `System` and its updates, keeping up to `capacity` vectors for each dtype."""

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._states: dict[np.dtype, State] = {}

    def solve(
        self,
        system: System,
        b: NDArray,
        x0: NDArray | None,
        tolerances: Tolerances,
        callback: Callback | None,
    ) -> Outcome:
        """As `System.solve`."""
        if not self.capacity or not _may_gain(setup := system.setup(b.dtype), b):
            return system.solve(b, x0, tolerances, callback)
        space = setup.facts.operator.space(b.dtype)
        state = _fitted(self._states.get(b.dtype, State()), setup, space)
        projection, start = _guess(state.solutions, setup, space, b, x0)
        solutions = projection.solutions

        sampler, deflated = None, state.deflation.setup if b.ndim == 1 else None
        if state.best and state.is_long and b.ndim == 1 and self.capacity > 1:
            sampler = Sampler(max(MIN_SAMPLES, self.capacity), callback)
        outcome = system.solve(b, start, tolerances, sampler or callback, deflated)
        if deflated and _needs_plain_solve(outcome, tolerances):
            left = tolerances._replace(limit=tolerances.limit - outcome.steps)
            outcome = system.solve(b, outcome.x, left, callback).after(outcome)
            state, sampler = state._replace(deflation=Deflation(), best=None), None

        is_cg = all(start.method == "cg" for start in outcome.starts)
        if outcome.status == Status.CONVERGED and is_cg and outcome.steps:
            if b.ndim == 1:
                state = self._with_modes(state, setup, space, outcome, sampler)
            moves = _columns(outcome.x if start is None else outcome.x - start)
            capacity = self.capacity - len(state.deflation.modes)
            solutions = projection.extended(moves, capacity)
        self._states[b.dtype] = state._replace(solutions=solutions)
        return outcome

    def _with_modes(
        self, state: State, setup: Setup, space: Space, outcome: Outcome, sampler: Sampler | None
    ) -> State:
        """The state after a solve: with the same modes, better ones, or the best of the earlier."""
        operator, M = setup.facts.operator, setup.selection.preconditioning
        fall = outcome.history[0] / max(outcome.history[-1], np.finfo(float).tiny)
        state = state._replace(is_long=outcome.steps >= MIN_DEFLATED_STEPS)
        if not (state.is_long and fall > 10 and M is state.M):
            return state
        modes = state.deflation.modes
        cost = outcome.steps * step_work(operator, M, space, len(modes)) / math.log10(fall)
        if state.best is None:
            is_stale = state.is_updated and cost > MAX_LOSS * state.deflation.cost
            return State(setup=setup, M=M) if is_stale else state
        tried = state.deflation._replace(cost=cost)
        if MIN_GAIN * cost > state.best.cost:
            return state._replace(deflation=min(tried, state.best, key=lambda d: d.cost), best=None)
        if sampler is None:
            return state
        candidates = [*modes, *sampler.differences(space)]
        # The least eigenvalue for which Chebyshev's bound, ½√κ ln(2·fall), gives these steps.
        greatest = outcome.estimate.spectrum.greatest
        effective = greatest * (math.log(2 * fall) / 2 / outcome.steps) ** 2
        most = int(MAX_MODE_SHARE * self.capacity)
        found = slow_modes(operator, M, space, candidates, most, effective)
        if not found:
            return state._replace(deflation=tried, best=None)
        return state._replace(deflation=Deflation(found), best=tried, is_updated=False)

    def saved(self) -> list[dict[str, Any]]:
        """What it has learnt, as plain values."""
        return [
            {
                "dtype": dtype.str,
                "vectors": list(state.solutions.vectors),
                "coordinates": state.solutions.coordinates,
                "modes": list(state.deflation.modes),
                "cost": float(state.deflation.cost),
            }
            for dtype, state in self._states.copy().items()
        ]

    def restore(self, saved: list[dict[str, Any]]) -> None:
        """Take up what `saved` gave."""
        for each in saved:
            dtype, cost = np.dtype(each["dtype"]), each["cost"]
            vectors, modes = (
                tuple(contiguous(v, dtype) for v in each[key]) for key in ("vectors", "modes")
            )
            self._states[dtype] = State(
                Solutions(vectors, each["coordinates"]),
                Deflation(modes, None, cost),
                None if cost < math.inf else Deflation(),
            )


def _may_gain(setup: Setup, b: NDArray) -> bool:
    """Whether there is a run of CG to shorten. With a factor it takes a step or two in any case."""
    is_empty = 0 in (setup.facts.operator.shape[0], *b.shape[1:])
    is_factor = setup.selection.preconditioning.name == "cholesky"
    return not (is_empty or setup.facts.defect or is_factor)


def _fitted(state: State, setup: Setup, space: Space) -> State:
    """The state for the present A and M, with its deflation built."""
    facts, M = setup.facts, setup.selection.preconditioning
    if state.M is not None and state.M.name != M.name:
        state = State(state.solutions, setup=state.setup)  # another M has other slow modes
    if state.setup is not setup or state.M is not M:
        state = state._replace(
            solutions=Solutions(state.solutions.vectors, state.solutions.coordinates),
            deflation=state.deflation._replace(setup=None),
            best=state.best and state.best._replace(setup=None),
            is_updated=state.setup is not None,
            setup=setup,
            M=M,
        )
    modes = state.deflation.modes
    if not modes or state.deflation.setup:
        return state
    M = Preconditioning(M.name, Deflated(facts.operator, M, space, modes))
    deflated = Setup(facts, Selection(M, choices=setup.selection.choices), False, setup.solves)
    return state._replace(deflation=state.deflation._replace(setup=deflated))


def _guess(
    solutions: Solutions, setup: Setup, space: Space, b: NDArray, x0: NDArray | None
) -> tuple[Projection, NDArray | None]:
    """The projection of what x0 leaves of b, and the first guess that it gives."""
    operator, x0, residuals = setup.facts.operator, setup.facts.start(b, x0), _columns(b)
    if x0 is not None:
        pairs = zip(residuals, _columns(x0), strict=True)
        residuals = [operator.residual(space, *pair) for pair in pairs]
    projection = Projection(solutions, operator, space, residuals)
    if not projection.guesses:
        return projection, x0
    start = projection.guesses[0] if b.ndim == 1 else np.stack(projection.guesses, axis=1)
    return projection, start if x0 is None else start + x0


def _columns(array: NDArray) -> list[NDArray]:
    return [array] if array.ndim == 1 else list(np.ascontiguousarray(array.T))


def _needs_plain_solve(outcome: Outcome, tolerances: Tolerances) -> bool:
    """Whether a deflated solve met trouble, for which the plain set-up has remedies."""
    is_ended = outcome.status in (Status.CONVERGED, Status.STOPPED, Status.MAX_ITERATIONS)
    return not is_ended or outcome.is_doubtful(tolerances)
