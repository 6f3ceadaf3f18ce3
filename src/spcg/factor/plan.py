"""The forecast of a factorisation, and the choice of its ordering.

Work is counted in entries of A read by a product on one thread, about a nanosecond each. Nothing
here reads a clock or counts threads, so a matrix gets the same factor everywhere.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from spcg._kernels import Csr
from spcg.factor._elimination_tree import EliminationTree
from spcg.factor._layout import Layout
from spcg.factor._supernodes import Supernodes, band_supernodes, envelope, find_supernodes
from spcg.factor.ordering import by_dissection, by_minimum_degree, middle_level
from spcg.operators._graph import Graph

MOST_ROWS = 2**30  # rows are numbered in 32 bits, with room for the buffers of the solves

NARROW_BAND = 7  # a band of up to so many diagonals below the main one does not fill a strip
SMALL_BAND = 1.3e6  # steps of the scalar loops that take as long as it does to set up supernodes
UNCHECKED_BYTES = 20e6  # asking how much memory is left takes longer than so small a factor


class Rates(NamedTuple):
    """The work of a stage: for the call, for each row or vertex, and for each entry or edge."""

    call: float
    row: float
    entry: float

    def __call__(self, rows: float, entries: float) -> float:
        """The work on so many."""
        return self.call + self.row * rows + self.entry * entries


# Measured on two threads, so a stage that runs on one counts twice.
GRAPH = Rates(150e3, 180, 16)  # by A
ENVELOPE = Rates(60e3, 180, 0)  # by A
MINIMUM_DEGREE = Rates(40e3, 450, 130)  # by the graph
SEPARATORS = Rates(50e3, 250, 35)  # by the graph, for each level of dissection
TREE = Rates(40e3, 130, 35)  # by the graph
SUPERNODES = Rates(100e3, 200, 40)  # by the graph
ASSEMBLY = Rates(120e3, 100, 8)  # by A
STORAGE = Rates(0, 0, 12)  # by L
SUBSTITUTION = Rates(5e3, 60, 2.4)  # by L
FLAT_MESH = Rates(0, 4500, 110)  # by A: all the stages together, on a typical mesh of a surface
SMALL_SEARCH = 5e6  # a search this cheap is made even where a flat mesh would be over the budget
FLOP = 0.045
LINK = 20  # a link read by minimum degree
COMPLEX_FLOPS = 4
EXPLICIT_ZEROS = (1.06, 12)  # what is stored: so many for each entry of L, and for each row

# Dissection saves about half of minimum degree's flops in its first levels, and each further level
# saves half as much as the one before. With fewer levels than this it would not repay its work.
LEAST_LEVELS = 4.5
DISSECTION_GAIN = 2.5  # what it is hoped to divide the work by; meshes of solids give 1.5 to 3
# Cut at a breadth-first level of w rows, a graph is ordered by minimum degree on two threads. On
# meshes that adds about w³ flops, so it is done where they are under this share of that work.
MOST_CUT_SHARE = 0.35
# A graph with this share of its rows in one breadth-first level has no small separators.
WIDEST_LEVEL = 0.4
# Its factor ends in a dense block, of at least this many rows for each vertex or independent cycle.
DENSE_CORE = 0.05
# Single precision halves the numeric work and the size of L. It costs two solves to check the
# factor, and this many steps of CG in place of one.
SINGLE_STEPS = 5


class Forecast(NamedTuple):
    """What a factor in double precision would take, once its order is known."""

    entries: float  # that are stored
    flops: float
    factorisation: float  # work, as is `application`
    application: float
    nbytes: float

    def gains_in_single(self, solves: float) -> bool:
        """Whether single precision would be clearly faster, for so many solves with the factor."""
        more = (2 + SINGLE_STEPS * solves) * 0.65 - solves
        return self.factorisation / 2 > 1.5 * more * self.application


def forecast(matrix: Csr, entries: float, flops: float) -> Forecast:
    """For a factor of the matrix with so many entries and flops."""
    rows, parts = matrix.rows, 2 if matrix.dtype.kind == "c" else 1
    stored = EXPLICIT_ZEROS[0] * entries + min(EXPLICIT_ZEROS[1], rows) * rows
    factorisation = ASSEMBLY(rows, len(matrix.data)) + STORAGE(rows, parts * stored)
    factorisation += FLOP * flops * (COMPLEX_FLOPS if parts == 2 else 1)
    application = SUBSTITUTION(rows, parts * stored)
    return Forecast(stored, flops, factorisation, application, 8 * parts * stored + 100 * rows)


def is_narrow(matrix: Csr) -> bool:
    """Whether scalar loops over the band are quicker than any supernodes."""
    width, parts = matrix.bandwidth, 2 if matrix.dtype.kind == "c" else 1
    return width <= NARROW_BAND or parts * matrix.rows * width * (width + 8) <= SMALL_BAND


def check_memory(needed: float, least: float | None = None) -> None:
    """Refuse a factor of which even the `least` would not fit.

    The system would grant the memory, and then kill the process as L is filled.
    """
    if needed > UNCHECKED_BYTES:
        from spcg._display import memory
        from spcg._memory import available_bytes

        if (least or needed) > (left := available_bytes()):
            raise MemoryError(
                f"The Cholesky factor of A would take {memory(needed)}, but only {memory(left)} is "
                "available. Solve with the preconditioner amg or auto, which need far less."
            )


class Plan:
    """An order with its forecast. `analysis` is the work still needed to lay the factor out."""

    def __init__(
        self,
        method: str,
        forecast: Forecast,
        analysis: float,
        supernodes: Callable[[], Supernodes],
    ) -> None:
        self.method, self.forecast, self.analysis = method, forecast, analysis
        self._supernodes: Callable[[], Supernodes] | Supernodes = supernodes
        self._costs: dict[float, float] = {}

    def cost(self, applications: float) -> float:
        """The work to factorise, and to apply the factor so many times."""
        if applications not in self._costs:
            forecast = self.forecast
            work = forecast.factorisation + applications * forecast.application
            work *= 0.7 if forecast.gains_in_single(applications / 3) else 1
            self._costs[applications] = self.analysis + work
        return self._costs[applications]

    def layout(self, dtype: np.dtype) -> Layout:
        """The symbolic analysis. It lets go of the graph, so that L can have its memory."""
        if callable(self._supernodes):
            check_memory(self.forecast.nbytes, self.forecast.nbytes / 3)  # with room for single
            self._supernodes = self._supernodes()
        return Layout(self._supernodes, 2 if dtype.kind == "c" else 1)


class Planner:
    """Finds the cheapest factorisation of a pattern, searching no harder than it could repay.

    The band in the given order is known for nothing. Then come, each only if it might win: the
    graph, with its breadth-first band; minimum degree; and nested dissection. `factorisations` is
    how many are expected to share the order. `most_bytes` may be a function, which is called only
    for a factor of some size.
    """

    def __init__(
        self,
        matrix: Csr,
        most_bytes: float | Callable[[], float] = math.inf,
        threads: int = 1,
        factorisations: float = 1,
    ) -> None:
        self.matrix, self._most_bytes, self.threads = matrix, most_bytes, threads
        self.factorisations = factorisations
        rows, entries = matrix.rows, len(matrix.data)
        if rows > MOST_ROWS:
            raise MemoryError(
                f"A has {rows:,} rows, and a Cholesky factor can have at most {MOST_ROWS:,}. "
                "Choose the preconditioner amg, or spread A over MPI processes."
            )
        width = min(matrix.bandwidth + 1, rows)
        given = _band(matrix, rows * width - width**2 / 2, (rows - 2 * width / 3) * width**2)
        self._plans = [Plan("banded", given, ENVELOPE(rows, 0), lambda: _banded(matrix, None))]
        self._graph: Graph | None = None
        self._has_graph = self._has_degrees = self._has_dissected = self._is_small_world = False
        self._vertices, self._edges = rows / 3, entries / 9  # until they are known: a solid's
        self._degrees_exceed = 0.0  # the budget that minimum degree was found to exceed
        # No order has less fill than none, and few matrices come within this factor of that.
        least = 0.75 * entries
        self._best_possible = forecast(matrix, least, least**2 / (rows or 1))

    def _fits(self, forecast: Forecast) -> bool:
        if callable(self._most_bytes):
            if forecast.nbytes <= UNCHECKED_BYTES:
                return True
            self._most_bytes = self._most_bytes()
        return forecast.nbytes <= self._most_bytes

    def _cheapest(self, budget: float, applications: float) -> tuple[float, Plan | None]:
        """The best plan so far within the budget, and its cost; or the budget, and None."""
        least = math.inf
        best: tuple[float, Plan | None] = budget, None
        for plan in self._plans:
            cost = plan.cost(applications)
            total = cost + (self.factorisations - 1) * plan.forecast.factorisation
            if cost <= budget and total < least and self._fits(plan.forecast):
                least, best = total, (cost, plan)
        return best

    def _least_cost(self, applications: float) -> float:
        best = self._best_possible
        is_possible = self._fits(best)
        return best.factorisation + applications * best.application if is_possible else math.inf

    def _graph_needs(self, applications: float) -> float:
        """The budget from which the graph is worth making."""
        if self._has_graph or is_narrow(self.matrix):
            return math.inf
        size = self.matrix.rows, len(self.matrix.data)
        least = 1.5 * GRAPH(*size) + self._least_cost(applications)
        return least + max(0.6 * FLAT_MESH(*size) - SMALL_SEARCH, 0)

    def _degrees_need(self, applications: float) -> float:
        """The same for a minimum degree order."""
        if self._has_degrees or not self._has_graph:
            return math.inf
        size = self._vertices, self._edges
        least = MINIMUM_DEGREE(*size) + TREE(*size) + SUPERNODES(*size)
        return max(least + 1.5 * self._least_cost(applications), 4 * self._degrees_exceed)

    def _dissection_needs(self, applications: float) -> float:
        """The same for nested dissection."""
        if self._has_dissected or not self._has_degrees:
            return math.inf
        size = self._vertices, self._edges
        ordering = LEAST_LEVELS * SEPARATORS(*size) + MINIMUM_DEGREE(*size) / 2 + TREE(*size)
        return ordering + self._plans[-1].cost(applications) / DISSECTION_GAIN

    def least_budget(self, applications: float) -> float:
        """The budget below which `within` is sure to find nothing."""
        searches = self._graph_needs, self._degrees_need, self._dissection_needs
        known = (plan.cost for plan in self._plans)
        return min(needs(applications) for needs in (*known, *searches))

    def within(self, budget: float, applications: float) -> Plan | None:
        """The cheapest plan, if it costs no more than the budget with so many applications."""
        cost, plan = self._cheapest(budget, applications)
        if self._graph_needs(applications) < cost:
            self._make_graph(cost)
            cost, plan = self._cheapest(budget, applications)
        if self._degrees_need(applications) < cost:
            self._order_by_degree(cost)
            cost, plan = self._cheapest(budget, applications)
        if self._dissection_needs(applications) < (math.inf if plan else budget):
            self._dissect(applications)
            cost, plan = self._cheapest(budget, applications)
        return plan

    def best(self, applications: float) -> Plan:
        """The cheapest plan, whatever it costs."""
        plan = self.within(math.inf, applications)
        assert plan is not None
        return plan

    def _make_graph(self, budget: float) -> None:
        matrix = self.matrix
        self._graph = graph = Graph(matrix, self.threads)
        self._has_graph, self._vertices, self._edges = True, graph.size, graph.edges
        widths = graph.level_weights.astype(float)
        self._is_small_world = widths.max(initial=0) > WIDEST_LEVEL * matrix.rows
        if self._is_small_world:
            ordinary_edges = int(graph.starts[graph.size - graph.dense_count]) - graph.edges / 2
            cycles = min(graph.size, ordinary_edges - graph.size)
            self._degrees_exceed = FLOP * (DENSE_CORE * max(cycles, 0)) ** 3 / 3
        if not graph.dense_count and FLOP * float((widths * widths * widths).sum()) < budget:
            order = graph.rows_in(np.arange(graph.size, dtype=np.int32))
            counts = (envelope(matrix, order) - np.arange(matrix.rows)).astype(float)
            band = _band(matrix, float(counts.sum()), float(np.square(counts).sum()))
            analysis = ENVELOPE(matrix.rows, 0)
            self._plans.append(Plan("banded", band, analysis, lambda: _banded(matrix, order)))

    def _order_by_degree(self, budget: float) -> None:
        """It gives up once the factor is known to be far over the budget."""
        assert self._graph is not None
        limits = 8 * budget / FLOP, budget / 2 / LINK
        order = by_minimum_degree(self._graph, *limits, self._cheap_cut(self._graph), self.threads)
        if order is None:
            self._degrees_exceed = budget
        else:
            self._has_degrees = True
            self._add_sparse("minimum degree", self._graph, order)

    def _cheap_cut(self, graph: Graph) -> tuple[int, int] | None:
        work = MINIMUM_DEGREE(graph.size, graph.edges)
        if work < SMALL_SEARCH or graph.size == graph.dense_count:
            return None
        level = middle_level(graph)
        return level if self.factorisations * FLOP * level[1] ** 3 < MOST_CUT_SHARE * work else None

    def _dissect(self, applications: float) -> None:
        assert self._graph is not None
        by_degree, size = self._plans[-1], (self._vertices, self._edges)
        arithmetic = self.factorisations * by_degree.forecast.factorisation
        arithmetic += applications * by_degree.forecast.application / 2
        levels = 1 + math.log2(arithmetic / SEPARATORS(*size))
        if levels >= LEAST_LEVELS and not self._is_small_world:
            order = by_dissection(self._graph, levels, self.threads)
            self._add_sparse("nested dissection", self._graph, order)
            self._plans.remove(max(self._plans[-2:], key=lambda plan: plan.cost(applications)))
        self._graph, self._has_dissected = None, True

    def _add_sparse(self, method: str, graph: Graph, order: np.ndarray) -> None:
        tree = EliminationTree(graph, order, self.threads)
        self._plans.append(
            Plan(
                method,
                forecast(self.matrix, tree.entries, tree.flops),
                SUPERNODES(graph.size, graph.edges),
                lambda: find_supernodes(graph, tree),
            )
        )


def _band(matrix: Csr, entries: float, flops: float) -> Forecast:
    """The panels that cover a band are a quarter of its width, and overhang it by as much.

    Each waits for the one before, so a second thread gains nothing.
    """
    stored, flops, work, application, nbytes = forecast(matrix, 1.2 * entries, 1.3 * flops)
    return Forecast(stored, flops, 1.8 * work - 0.8 * ASSEMBLY.call, 1.8 * application, nbytes)


def _banded(matrix: Csr, order: np.ndarray | None) -> Supernodes:
    order = np.arange(matrix.rows, dtype=np.int32) if order is None else order
    return band_supernodes(order, envelope(matrix, order))
