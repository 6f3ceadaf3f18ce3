"""Several right-hand sides.

They go in blocks: through an exact factor by `substitution.py`, or else through CG by `block.py`.
Only a column that this leaves in doubt is finished as a single right-hand side would be.
"""

import numpy as np
from numpy.typing import NDArray

from spcg._kernels import WIDEST_SPAN
from spcg.krylov.iteration import Callback, InitialState
from spcg.krylov.status import Status, monitor
from spcg.linear import events
from spcg.linear.block import Block, is_quicker_together
from spcg.linear.error import Estimate
from spcg.linear.outcome import Outcome
from spcg.linear.setup import Setup
from spcg.linear.solve import solve_column
from spcg.linear.spectrum import Spectrum
from spcg.linear.substitution import substituted
from spcg.linear.tolerances import Tolerances


class Columns:
    """One solve for the columns of b."""

    def __init__(
        self,
        setup: Setup,
        b: NDArray,
        x0: NDArray | None,
        tolerances: Tolerances,
        callback: Callback | None,
    ) -> None:
        self.setup, self.b, self.x0 = setup, b, x0
        self.tolerances, self.callback = tolerances, callback
        self.x = np.zeros(b.shape, b.dtype) if x0 is None else x0.copy()
        self.outcomes: dict[int, Outcome] = {}
        self.is_stopped = False
        self.interrupt: KeyboardInterrupt | None = None

    def solve(self) -> Outcome:
        """The outcome of them all."""
        first, count = 0, self.b.shape[1]
        if self.callback is None and self.setup.selection.may_change:
            # One column goes ahead, to show the policy what this matrix needs.
            while first < count and not any(each.steps for each in self.outcomes.values()):
                self._finish(first, None)
                first += 1
        width = WIDEST_SPAN // (2 if self.b.dtype.kind == "c" else 1)
        groups = [range(start, min(start + width, count)) for start in range(first, count, width)]
        if groups and self._suits_substitution():
            self._substitute(groups)
            groups = [group for group in groups if group[-1] not in self.outcomes]
        # A callback is owed one call for a step of all the columns.
        for together in [groups] if self.callback else [[group] for group in groups]:
            blocks = self._run([group for group in together if self._suits_a_block(group)])
            for group in together:
                self._judge(group, blocks.get(group))
        return _merged(self, [self.outcomes[column] for column in range(count)])

    def _suits_substitution(self) -> bool:
        is_watched = self.callback or monitor.get() or self.is_stopped
        is_factor = self.setup.selection.preconditioning.name == "cholesky"
        return is_factor and self.x0 is None and self.tolerances.limit > 0 and not is_watched

    def _substitute(self, groups: list[range]) -> None:
        started = self.setup.selection.started("cholesky")
        try:
            for column, outcome in substituted(self.setup, self.b, self.x, groups, self.tolerances):
                self.outcomes[column] = outcome.noting(started)
        except KeyboardInterrupt as interrupt:
            self.is_stopped, self.interrupt = True, interrupt

    def _suits_a_block(self, columns: range) -> bool:
        facts, dtype = self.setup.facts, self.b.dtype
        has_failed = any(outcome.certificate is not None for outcome in self.outcomes.values())
        if self.is_stopped or has_failed or facts.defect or len(columns) < 2:
            return False
        return self.callback is not None or is_quicker_together(self.setup, dtype, len(columns))

    def _run(self, groups: list[range]) -> dict[range, Block]:
        blocks, steps = {}, 0
        try:
            for group in groups:
                blocks[group] = Block(self.setup, self.b, self.x0, group, self.tolerances)
            running = list(blocks.values())
            while running:
                stepped, running = running, [block for block in running if block.step()]
                if self.callback is None:
                    running = [block for block in running if not block.has_only_stragglers()]
                elif any(block.run.recurrence.steps > steps for block in stepped):
                    for block in stepped:
                        self._write(block)
                    self.callback(self.x.copy())
                steps += 1
        except StopIteration:
            self.is_stopped = True
        except KeyboardInterrupt as interrupt:
            self.is_stopped, self.interrupt = True, interrupt
        return blocks

    def _write(self, block: Block) -> NDArray:
        x, columns = block.iterates(), block.columns
        if x.shape == self.x.shape and len(columns) == x.shape[1]:
            self.x = x
        else:
            self.x[:, columns.start : columns.stop] = x[:, : len(columns)]
        return x

    def _judge(self, columns: range, block: Block | None) -> None:
        """Accept what the block has settled, and finish the other columns singly."""
        x = None if block is None else self._write(block)
        for at, column in enumerate(columns):
            # The first column that is finished singly supplies the evidence for the rest.
            if block and x is not None and (known := block.evidence()).is_complete:
                self.outcomes, x = block.outcomes(x, known) | self.outcomes, None
            if column not in self.outcomes:
                state = None if block is None else block.state(at)
                if block is not None and state is None:
                    self.x[:, column] = 0 if self.x0 is None else self.x0[:, column]
                self._finish(column, state)

    def _finish(self, column: int, earlier: InitialState | None) -> None:
        def report(iterate: NDArray) -> None:
            assert self.callback is not None
            self.x[:, column] = iterate
            self.callback(self.x.copy())

        try:
            b = np.ascontiguousarray(self.b[:, column])
            may_be_warm = self.x0 is not None or earlier is not None or self.is_stopped
            x0 = np.ascontiguousarray(self.x[:, column]) if may_be_warm else None
            is_warm = x0 is not None and self.setup.facts.operator.space(b.dtype).largest(x0)
            outcome = solve_column(
                self.setup, b, x0 if is_warm else None, self.tolerances,
                self.callback and report, earlier, self.is_stopped,
            )  # fmt: skip
            self.x[:, column] = outcome.x
        except KeyboardInterrupt as interrupt:  # between steps, where the loop does not listen
            if self.is_stopped:
                raise
            self.is_stopped, self.interrupt = True, interrupt
            return self._finish(column, earlier)
        self.outcomes[column] = outcome._replace(x=self.x)
        self.is_stopped |= outcome.status == Status.STOPPED
        self.interrupt = self.interrupt or outcome.interrupt


def _merged(columns: Columns, outcomes: list[Outcome]) -> Outcome:
    """The worst of every figure, and the explanation of the worst column."""
    if not outcomes:
        name, exact = columns.setup.selection.preconditioning.name, Spectrum(is_complete=True)
        return Outcome(
            columns.x, Status.CONVERGED, 0, 0, np.zeros(1), 0, name, Estimate(0, 0, exact)
        )

    def badness(outcome: Outcome) -> tuple[bool, bool, bool, float]:
        status, is_doubtful = outcome.status, outcome.is_doubtful(columns.tolerances)
        return status == Status.STOPPED, status != Status.CONVERGED, is_doubtful, outcome.residual

    worst, longest = max(outcomes, key=badness), max(outcomes, key=lambda each: each.steps)
    history = np.zeros(longest.steps + 1)
    for outcome in outcomes:
        ended = len(outcome.history)
        np.maximum(history[:ended], outcome.history, out=history[:ended])
        np.maximum(history[ended:], outcome.history[-1], out=history[ended:])
    notes = [e for each in outcomes for e in each.events if not isinstance(e, events.Started)]
    failed = tuple(at for at, each in enumerate(outcomes) if each.status != Status.CONVERGED)
    if 0 < len(failed) < len(outcomes):
        notes.append(events.ColumnsFailed(failed))
    estimates = [outcome.estimate for outcome in outcomes]
    spectrum = max((each.spectrum for each in estimates), key=lambda each: each.condition)
    spectrum = spectrum._replace(is_complete=all(each.spectrum.is_complete for each in estimates))
    certificates = (outcome.certificate for outcome in (worst, *outcomes))
    return worst._replace(
        x=columns.x,
        steps=longest.steps,
        residual=max(outcome.residual for outcome in outcomes),
        history=history,
        estimate=max(estimates, key=lambda each: each.total)._replace(spectrum=spectrum),
        preconditioner=max(reversed(outcomes), key=lambda each: each.steps > 0).preconditioner,
        certificate=next((p for p in certificates if p is not None), None),
        events=tuple(dict.fromkeys([*longest.events, *notes])),
        interrupt=columns.interrupt,
    )
