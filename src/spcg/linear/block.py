"""A block of right-hand sides in one run of CG.

Each column has its own α and β, and one pass over A and M serves them all. The block is then
confirmed and estimated as a whole.
"""

import math

import numpy as np
from numpy.typing import NDArray

from spcg.krylov._recurrence import Halt, Record
from spcg.krylov._ritz import error_per_direction
from spcg.krylov.iteration import InitialState
from spcg.krylov.run import KrylovRun
from spcg.krylov.status import Status, monitor, progress
from spcg.linear.error import Estimate, Rounding, extrapolate, weighted_norms
from spcg.linear.outcome import Outcome
from spcg.linear.setup import Setup
from spcg.linear.spectrum import Spectrum, dominant_spectrum
from spcg.linear.tolerances import ERROR_MARGIN, Tolerances
from spcg.operators._adapters import scaled_columns
from spcg.operators._dia import Dia
from spcg.operators.checks import contiguous
from spcg.operators.probes import EPSILON
from spcg.operators.storage import REPAYS_DIAGONALS

# A block leaves its columns to finish singly once this share of them, or less, is still running,
STRAGGLER_SHARE = 1 / 8
STRAGGLER_DISTANCE = 1e3  # at so many times their targets; any nearer, and a restart costs more.
# A column has stalled once its residual has found no new low in so many steps, or half its run.
STALL_STEPS = 100
MAX_RISE = 1e6  # of the residual, after which a column's iterate is thrown away
MIN_SPAN = 4  # narrower blocks gain nothing on the tuned storage that single vectors use
# A stencil stored in so few bytes a row costs less to read than the vectors do. With so many rows
# a block then only pushes those out of cache. AMG's coarse levels still gain, unless it is wide.
MAX_STENCIL_BYTES, MAX_CACHED_ROWS, MAX_STENCIL_FOR_AMG = 48, 20_000, 15


def is_quicker_together(setup: Setup, dtype: np.dtype, count: int) -> bool:
    """Whether so many columns gain by sharing their passes."""
    operator, M = setup.facts.operator, setup.selection.preconditioning
    rows, parts = operator.shape[0], 2 if dtype.kind == "c" else 1
    if not operator.has_entries or parts * count < MIN_SPAN:
        return False
    if rows > MAX_CACHED_ROWS and M.name not in ("cholesky", "ichol", "ssor", "custom"):
        A = operator.storage(REPAYS_DIAGONALS).kernel
        is_light = isinstance(A, Dia) and A.nbytes < MAX_STENCIL_BYTES * rows
        if is_light and (M.name != "amg" or operator.work > MAX_STENCIL_FOR_AMG * rows):
            return False
    action = M.action(dtype)
    return action is None or action.kernel.bind(parts << (count - 1).bit_length()) is not None


class Block:
    """Adjacent columns in one run of CG. Each residual is scaled to about unit length.

    A column whose norm is zero, or too near the ends of the dtype's range, takes no part.
    """

    def __init__(
        self, setup: Setup, b: NDArray, x0: NDArray | None, columns: range, tolerances: Tolerances
    ) -> None:
        self.setup, self.columns, self.tolerances = setup, columns, tolerances
        operator, nullspace = setup.facts.operator, setup.facts.nullspace
        self.space = space = operator.space(b.dtype, 1 << (len(columns) - 1).bit_length())
        self.b, self.start = self._gathered(b), None if x0 is None else self._gathered(x0)
        if self.start is None:
            r = space.scaled(1, self.b)
        else:
            r = operator.residual(space, self.b, self.start)
        if nullspace is not None:
            project = nullspace.projector(operator.space(b.dtype))
            for at in range(len(columns)):
                r[:, at] = project(r[:, at].copy())
        self.sizes, norms = self._norms(self.b), self._norms(r)
        limit = np.finfo(b.dtype).max ** 0.4
        self.is_active = np.all([(1 / limit < v) & (v < limit) for v in (self.sizes, norms)], 0)
        self.sizes[~self.is_active] = norms[~self.is_active] = 1
        self.first_residuals, self.units = norms / self.sizes, 2.0 ** np.floor(np.log2(norms))
        scaled_columns(space, self.is_active / self.units, r, r)

        rtol = math.inf if tolerances.rtol is None else tolerances.rtol
        self.residual_tolerances = np.maximum(rtol, tolerances.atol / self.sizes)
        wanted = np.minimum(self.residual_tolerances, tolerances.etol or math.inf)
        # Near the rounding floor the updated residual needs the checks that single columns get.
        self._deepest = EPSILON[b.dtype.char] ** (0.5 if nullspace else 0.8)
        self.targets = np.maximum(wanted * self.sizes / self.units, self._deepest)
        M = setup.selection.preconditioning
        if M.name != "cholesky":  # which takes too few steps to repay a renumbering
            operator.storage(math.inf, space.span)
        self.run = KrylovRun(operator, M, space, None, r, 1.0, definite=True)
        self.run.recurrence.aim(self.targets)
        self.running = list(range(len(columns)))
        self._directions = np.zeros(space.width)  # the norm of each column's p as it halted
        self._next_rhos = np.zeros(space.width)
        self._note_halts()

    def step(self) -> bool:
        """Take a step, and say whether another is worth taking."""
        cg, limit = self.run.recurrence, self.tolerances.limit
        if cg.steps < limit and self.running:
            cg.run(1)
            if (observe := monitor.get()) or progress.get():
                residual = max(map(self._residual, self.running))
                if observe:
                    observe(cg.steps, residual, self.run.preconditioning.name)
                if report := progress.get():
                    report(cg.steps, residual)
            self._note_halts()
        if cg.steps % STALL_STEPS == 0 and all(map(self._has_stalled, self.running)):
            return False
        return bool(self.running) and cg.steps < limit

    def has_only_stragglers(self) -> bool:
        """Whether the columns left are so few, and so far behind, as to be quicker singly."""
        norm = self.run.recurrence.norm
        return len(self.running) <= STRAGGLER_SHARE * self.space.width and all(
            norm(at) > STRAGGLER_DISTANCE * self.targets[at] for at in self.running
        )

    def iterates(self) -> NDArray:
        """Its current x, padded to the width of its space."""
        run, space = self.run, self.space
        x = run.in_users_order(run.recurrence.x)
        x = scaled_columns(space, self.units, x, space.empty() if x is run.recurrence.x else x)
        if run.operator.scale != 1:
            space.scaled(1 / run.operator.scale, x, x)
        return x if self.start is None else space.combine(1, self.start, 1, x, x)

    def state(self, at: int) -> InitialState | None:
        """A column's run; None if it took no part or went wrong, and is to be done afresh."""
        record, halt = self.run.recurrence.record(at).copy(), self.run.recurrence.halted(at)
        norms = record[:, Record.NORM] * (self.units[at] / self.sizes[at])
        history = np.append(self.first_residuals[at], norms)
        is_sound = halt == Halt.REACHED or (
            halt == Halt.RUNNING and history[-1] <= MAX_RISE * history.min()
        )
        return InitialState(history, record) if is_sound and self.is_active[at] else None

    def evidence(self) -> Spectrum:
        """What is known so far of the low end of the spectrum of MA."""
        if self.setup.facts.is_dominant:
            return dominant_spectrum(self.setup.facts)
        return self.setup.known_spectrum(self.run.preconditioning, self.b.dtype, with_gain=True)

    def outcomes(self, x: NDArray, known: Spectrum) -> dict[int, Outcome]:
        """Those of the columns whose residual and extrapolated error need no more work."""
        facts, cg, found = self.setup.facts, self.run.recurrence, {}
        if facts.nullspace is not None or not known.is_complete or known.is_singular:
            return {}
        scale, name = abs(facts.operator.scale), self.run.preconditioning.name
        residuals = self._norms(facts.operator.residual(self.space, self.b, x)) / self.sizes
        ends = [x] if self.start is None else [x, self.start]
        with np.errstate(all="ignore"):
            lengths = self._norms(x)
            sizes = np.max([weighted_norms(self.space, facts.scales, e) for e in ends], 0) / lengths
            units = self.units / scale / lengths
        epsilon, rows = EPSILON[x.dtype.char], facts.operator.shape[0]
        started = self.setup.selection.started(name)
        for at, column in enumerate(self.columns):
            residual, tolerance = float(residuals[at]), float(self.residual_tolerances[at])
            state = self.state(at) if cg.halted(at) == Halt.REACHED and len(cg.record(at)) else None
            if state is None or not (residual <= tolerance and 0 < units[at] < math.inf):
                continue
            history, unit = state.history, float(units[at])
            gap = float(abs(residual - history[-1]) * self.sizes[at] / self.units[at])
            rounding = Rounding(epsilon, rows, float(sizes[0, at]), float(sizes[1, at]), unit, gap)
            remaining, cautious, floor, is_reliable, spectrum = extrapolate(
                cg.record(at), self._next_rhos[at], unit * float(self._directions[at]), known,
                rounding,
            )  # fmt: skip
            # A small floor is not measured, since that would take each column out of the block.
            share = 1 if is_reliable else ERROR_MARGIN if floor > cautious else 0
            if cautious + floor <= share * self.tolerances.acceptable_error(residual):
                estimate, steps = (
                    Estimate(remaining, max(floor, epsilon), spectrum),
                    len(history) - 1,
                )
                found[column] = Outcome(
                    x, Status.CONVERGED, steps, residual, history, tolerance, name, estimate
                ).noting(started)
        return found

    def _gathered(self, columns: NDArray) -> NDArray:
        """Its own columns, to be only read."""
        if columns.shape[1] == self.space.width == len(self.columns):
            return contiguous(columns, columns.dtype)
        block = self.space.empty(len(self.columns) < self.space.width)
        block[:, : len(self.columns)] = columns[:, self.columns.start : self.columns.stop]
        return block

    def _norms(self, block: NDArray) -> NDArray:
        return np.sqrt(self.space.dot(block, block))

    def _note_halts(self) -> None:
        """Measure a column's direction as it halts, since the next step overwrites it."""
        cg = self.run.recurrence
        if halted := [at for at in self.running if cg.halted(at) != Halt.RUNNING]:
            self._directions[halted] = self._norms(cg.p)[halted]
            self._next_rhos[halted] = [cg.next_rho(at) for at in halted]
            self._aim_at_error([at for at in halted if cg.halted(at) == Halt.REACHED])
            self.running = [at for at in self.running if cg.halted(at) == Halt.RUNNING]

    def _aim_at_error(self, reached: list[int]) -> None:
        """Lower the targets of those columns whose error is still too large, and let them go on."""
        cg, known, tolerances = self.run.recurrence, self.evidence(), self.tolerances
        if not (cg.steps and known.is_complete) or known.is_singular:
            return
        lengths = self._norms(cg.x)
        if self.start is not None:
            lengths += self._norms(self.start) * (abs(self.run.operator.scale) / self.units)
        for at in reached:
            factor = error_per_direction(cg.record(at), self._next_rhos[at], known.least, False)
            error, residual = factor * self._directions[at] / lengths[at], self._residual(at)
            if tolerances.acceptable_error(residual) < error < math.inf:
                target = cg.norm(at) * tolerances.target_error(residual) / error
                self.targets[at] = min(max(target, self._deepest), self.targets[at])
        cg.aim(self.targets)

    def _residual(self, at: int) -> float:
        return self.run.recurrence.norm(at) * self.units[at] / self.sizes[at]

    def _has_stalled(self, at: int) -> bool:
        norms = self.run.recurrence.record(at)[:, Record.NORM]
        window = max(STALL_STEPS, len(norms) // 2)
        return len(norms) > window and norms[-window:].min() > norms[:-window].min()
