"""Planning a complete factorisation: in which order, by which library, and at what cost.

Costs are in units of work: one is about what it takes to read an entry of A in a product. The
constants are fitted to timings, and only their ratios matter.
"""

import math
from typing import NamedTuple

import numpy as np

from spcg._kernels import Csr
from spcg.operators._ordering import Ordering, breadth_first
from spcg.preconditioners._minimum_degree import minimum_degree

APPLICATIONS = 4  # of a factor in a solve, with those that estimate the error
SPARSE_FLOP = 0.55
UNTHREADED_WIDTH = 64
CACHED_ROWS = 25_000  # walking the graph slows down once neighbours lie further apart than this
LINK = 10  # a neighbour read while ordering


class Plan(NamedTuple):
    """A way to factorise: as a band, or by SuperLU; in this order, or the user's."""

    is_banded: bool
    ordering: Ordering | None
    setup: float
    application: float
    peak_bytes: float
    wakes_threads: bool  # whether its dense pieces are large enough for the BLAS to share out

    def cost(self, applications: float) -> float:
        """The work to factorise, and to apply the factor so many times."""
        return self.setup + applications * self.application


def banded_plan(matrix: Csr, ordering: Ordering | None, width: int) -> Plan:
    """LAPACK does more arithmetic on a band than SuperLU would, but some twenty times faster."""
    rows = matrix.rows
    arithmetic = 0.025 * width**2 * (1 - 2 * width / (3 * rows or 1)) * arithmetic_weight(matrix)
    setup = 60_000 + 4 * len(matrix.data) + rows * (100 + 22 * width + arithmetic)
    entries = rows * (width + 1)
    application, peak_bytes = 60 * rows + 2.5 * entries, entries * size(matrix)
    wakes_threads = width > UNTHREADED_WIDTH or matrix.dtype.kind == "c"
    return Plan(True, ordering, setup, application, peak_bytes, wakes_threads)


def sparse_plan(matrix: Csr, ordering: Ordering | None, entries: float, flops: float) -> Plan:
    """SuperLU, for a factor with so many entries below its diagonal."""
    setup = 800_000 + 30 * len(matrix.data) + 800 * matrix.rows + 115 * entries
    setup += SPARSE_FLOP * flops * arithmetic_weight(matrix)
    # It makes both triangles, and copies them to hand one over.
    peak_bytes = 5 * entries * (size(matrix) + 4) + 200 * matrix.rows
    application = 20 * matrix.rows + 3.5 * entries
    wakes_threads = flops > UNTHREADED_WIDTH**3 or matrix.dtype.kind == "c"
    return Plan(False, ordering, setup, application, peak_bytes, wakes_threads)


def size(matrix: Csr) -> int:
    """The bytes in an entry of the factor, which is always in double precision."""
    return 16 if matrix.dtype.kind == "c" else 8


def arithmetic_weight(matrix: Csr) -> int:
    """What an operation on its entries costs, against one on reals."""
    return 3 if matrix.dtype.kind == "c" else 1


class Planner:
    """Finds the cheapest factorisation of a pattern, searching no harder than it could repay.

    The band in the given order is known for nothing. A narrower one takes a breadth-first search,
    and the sparse factor a minimum degree ordering; each is tried only if it might win.
    """

    def __init__(self, matrix: Csr, most_bytes: float = math.inf) -> None:
        self.matrix, self.most_bytes = matrix, most_bytes
        self._plans = [banded_plan(matrix, None, matrix.bandwidth)]
        self._has_searched = False
        self._sparse_cost_exceeds = 0.0
        entries, rows = len(matrix.data), matrix.rows
        self._cache_misses = 1 + min(matrix.bandwidth / CACHED_ROWS, 4)
        self._searching = 20_000 + (6 * entries + 20 * rows) * self._cache_misses
        self._ordering = 100_000 + (50 * entries + 400 * rows) * self._cache_misses
        # No order has less fill than none, and few matrices come within this factor of that.
        least = 1.5 * max(entries - rows, 0) / 2
        self._best_sparse = sparse_plan(matrix, None, least, least**2 / (rows or 1))
        self._best_band = banded_plan(matrix, None, int(least / (rows or 1)))

    def _cheapest(self, applications: float) -> tuple[float, Plan | None]:
        fitting = [plan for plan in self._plans if plan.peak_bytes <= self.most_bytes]
        plan = min(fitting, key=lambda plan: plan.cost(applications), default=None)
        return plan.cost(applications) if plan else math.inf, plan

    def _searching_needs(self, applications: float) -> float:
        """The budget from which a search for a narrower band is worth its cost."""
        if self._has_searched:
            return math.inf
        return max(10 * self._searching, self._searching + self._best_band.cost(applications))

    def _ordering_needs(self, applications: float) -> float:
        """The same for a minimum degree ordering."""
        if self._best_sparse.peak_bytes > self.most_bytes:
            return math.inf
        least = self._ordering + self._best_sparse.cost(applications)
        return max(2 * least, 4 * self._sparse_cost_exceeds)

    def least_budget(self, applications: float, may_search: bool = True) -> float:
        """The budget below which `within` is sure to find nothing."""
        known = self._cheapest(applications)[0]
        if not may_search:
            return known
        return min(known, self._searching_needs(applications), self._ordering_needs(applications))

    def within(self, budget: float, applications: float, may_search: bool = True) -> Plan | None:
        """The cheapest plan, if it costs no more than the budget with so many applications."""
        matrix, (cost, plan) = self.matrix, self._cheapest(applications)
        if may_search and self._searching_needs(applications) < min(budget, cost):
            self._has_searched = True
            if ordering := breadth_first(matrix, widest_front=0.5):
                self._plans.append(banded_plan(matrix, ordering, ordering.bandwidth))
            cost, plan = self._cheapest(applications)
        if may_search and self._ordering_needs(applications) < (most := min(budget, cost)):
            self._order(most)
            cost, plan = self._cheapest(applications)
        return plan if cost <= budget else None

    def _order(self, budget: float) -> None:
        """Order by minimum degree, giving up once the factor is known to be far over the budget."""
        matrix = self.matrix
        most_flops = 16 * budget / SPARSE_FLOP
        most_links = budget / 5 / (LINK * self._cache_misses)
        found = minimum_degree(matrix.indices, matrix.indptr, most_flops, most_links)
        self._sparse_cost_exceeds = math.inf if found else 2 * budget
        if found:
            position, entries, flops = found
            order = np.empty_like(position)
            order[position] = np.arange(matrix.rows, dtype=position.dtype)
            ordering = Ordering(order, position, matrix.rows - 1)
            self._plans.append(sparse_plan(matrix, ordering, entries, flops))
