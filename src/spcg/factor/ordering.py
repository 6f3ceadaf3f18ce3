"""Nested dissection (George 1973), with minimum degree for the parts that do not repay it."""

import math
import threading
from queue import SimpleQueue
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from spcg._team import call_on_team
from spcg.factor._minimum_degree import minimum_degree
from spcg.factor._separator import separate
from spcg.operators._graph import Graph

LEAST_DISSECTED = 60  # vertices
LEAST_HALF = 0.42  # of the rows


class Part(NamedTuple):
    """The vertices at some places of the order, and how many more times to halve them."""

    vertices: NDArray
    levels: float


def middle_level(graph: Graph) -> tuple[int, int]:
    """The rows before and within the narrowest breadth-first level that about halves the graph."""
    widths = graph.level_weights
    ends = np.cumsum(widths)
    first, last = ends.searchsorted([LEAST_HALF * ends[-1], (1 - LEAST_HALF) * ends[-1]])
    level = first + widths[first : last + 1].argmin()
    return int(ends[level] - widths[level]), int(widths[level])


def by_minimum_degree(
    graph: Graph,
    most_flops: float = math.inf,
    most_links: float = math.inf,
    level: tuple[int, int] | None = None,
    threads: int = 1,
) -> NDArray | None:
    """The vertices in approximate minimum degree order; None if that passes either limit.

    A `level` from `middle_level` is put last, so that its two sides can be ordered at once.
    """
    order, ordinary = np.arange(graph.size, dtype=np.int32), graph.size - graph.dense_count
    parts = [order[:ordinary]]
    if level:
        start, end = graph.member_starts.searchsorted(np.cumsum(level, dtype=np.int32))
        order[start:ordinary] = np.roll(order[start:ordinary], start - end)
        parts = np.split(order[: ordinary - (end - start)], [start])
    waiting, finished = iter(parts), []

    def work() -> None:
        for part in waiting:
            local = np.full(graph.size, -1, np.int32)
            finished.append(minimum_degree(graph, part, local, most_flops, most_links))

    call_on_team(work, min(threads, len(parts)))
    return order if all(finished) else None


def by_dissection(graph: Graph, levels: float, threads: int) -> NDArray:
    """The vertices in nested dissection order, down to parts of 2^−levels of them.

    The order does not depend on the number of threads.
    """
    order = np.arange(graph.size, dtype=np.int32)
    waiting: SimpleQueue[Part | None] = SimpleQueue()
    waiting.put(Part(order[: graph.size - graph.dense_count], levels))
    unfinished, counting, is_abandoned = 1, threading.Lock(), False

    def split(part: Part, local: NDArray) -> list[Part]:
        if not (part.levels > 0 and len(part.vertices) >= LEAST_DISSECTED):
            minimum_degree(graph, part.vertices, local, math.inf, math.inf)
            return []
        one, other = separate(graph, part.vertices, local)
        if not (one and other):
            return [Part(part.vertices, 0)]
        sides = part.vertices[:one], part.vertices[one : one + other]
        if len(part.vertices) - one - other > min(one, other):  # it has no small separator
            return [Part(side, 0) for side in sides]
        halvings = (max(math.log2(len(part.vertices) / len(side)), 0.5) for side in sides)
        return [Part(side, part.levels - cut) for side, cut in zip(sides, halvings, strict=True)]

    def work() -> None:
        nonlocal unfinished, is_abandoned
        try:
            local = np.full(graph.size, -1, np.int32)
            while not is_abandoned and (part := waiting.get()):
                parts = split(part, local)
                with counting:
                    unfinished += len(parts) - 1
                    if not unfinished:
                        return
                for each in parts:
                    waiting.put(each)
        finally:  # the work is done or has failed, and either way the others must stop waiting
            is_abandoned = True
            waiting.put(None)

    call_on_team(work, threads)
    return order
