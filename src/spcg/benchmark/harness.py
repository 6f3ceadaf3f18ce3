"""Run every contender on every problem, in turns, and judge each x independently."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace

from spcg._display import number
from spcg.benchmark.contenders import Contender
from spcg.benchmark.problems import BenchmarkCase, Source
from spcg.benchmark.rows import Outcome, Row
from spcg.benchmark.worker import Failure, Worker

_LONGEST_TIMEOUT = 1e6  # seconds; timers cannot count much further on some systems


@dataclass(frozen=True)
class Settings:
    """What is the same for every solver."""

    rtol: float
    repeats: int
    timeout: float
    threads: int | None = None

    def __post_init__(self) -> None:
        if not 0 < self.rtol < 1:
            raise ValueError(f"--rtol must lie between 0 and 1, not {self.rtol}.")
        if not 0 < self.timeout <= _LONGEST_TIMEOUT:
            raise ValueError(
                f"--timeout must be positive and at most {_LONGEST_TIMEOUT:,.0f} seconds, "
                f"not {self.timeout}."
            )


class Harness:
    """Holds the rows so far, which stay valid if a run is interrupted. Close it after use."""

    def __init__(self, contenders: Sequence[Contender], settings: Settings) -> None:
        self.contenders, self.settings = contenders, settings
        self._rows: dict[tuple[str, str | None], Row] = {}
        self._threaded = Worker(settings.threads, blas_threads=settings.threads)
        self._one_blas_thread = Worker(settings.threads, blas_threads=1)

    @property
    def rows(self) -> list[Row]:
        """Every row with at least one finished run."""
        return list(self._rows.values())

    def run(self, source: Source, announce: Callable[[float, str], object]) -> None:
        """Add a problem's rows. `announce(fraction done, what is next)` precedes every run."""
        try:
            problem = BenchmarkCase(source.read())
        except Exception as error:
            message = str(error) or repr(error)
            self._keep(Row(problem=source.name, status=Outcome.UNREADABLE, message=message))
            return
        blank = Row(
            problem=source.name,
            unknowns=len(problem.b),
            nonzeros=problem.A.nnz,
            status=Outcome.CONVERGED,
        )
        turns = list(self._turns())
        for done, (contender, worker) in enumerate(turns):
            row = self._rows.get(
                (source.name, contender.name), replace(blank, solver=contender.name)
            )
            if row.converged:  # Repeating a failure would only waste time.
                announce(done / len(turns), contender.name)
                self._keep(self._after_one_more(row, contender, worker, problem))

    def close(self) -> None:
        """End the worker processes."""
        with closing(self._threaded):
            self._one_blas_thread.close()

    def _keep(self, row: Row) -> None:
        self._rows[row.problem, row.solver] = row

    def _turns(self) -> Iterator[tuple[Contender, Worker]]:
        # BLAS threads may speed a peer up or slow it severalfold, so it gets to try both ways.
        for repeat in range(self.settings.repeats):
            for contender in self.contenders:
                is_limited = contender.is_peer and repeat % 2 == 0
                yield contender, self._one_blas_thread if is_limited else self._threaded

    def _after_one_more(
        self, row: Row, contender: Contender, worker: Worker, problem: BenchmarkCase
    ) -> Row:
        rtol = self.settings.rtol
        try:
            seconds, answer = worker.time(contender, problem, rtol, self.settings.timeout)
        except Failure as failure:
            if failure.outcome is Outcome.TIMEOUT and row.times:
                return row  # It is only a slower run, and the best one counts.
            return replace(row, status=failure.outcome, message=str(failure))
        residual, times = problem.residual(answer.x), (*row.times, seconds)
        status, message = Outcome.CONVERGED, answer.message
        if not residual <= rtol:
            status = Outcome.NOT_CONVERGED
            found = f"the true residual is {number(residual)}"
            found = found if math.isfinite(residual) else "x or its residual is not finite"
            message = message or f"It reported no trouble, but {found}."
        return replace(
            row,
            status=status,
            seconds=min(times),
            iterations=answer.iterations,
            residual=residual,
            error=problem.error(answer.x),
            times=times,
            message=message,
        )
