"""Share the parsing of a large file among Python threads, which are safe after a fork."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, islice
from typing import TypeVar

from spcg._cores import core_count, unbind

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")


def thread_count() -> int:
    """Return how many threads to use: one thread reads, and cannot feed more than eight."""
    return min(core_count(), 8)


def in_threads(work: Callable[[Task], Outcome], tasks: Iterable[Task]) -> Iterator[Outcome]:
    """Do what `map` does, taking only a few tasks ahead so that a stream is never held whole."""
    tasks = iter(tasks)
    first = list(islice(tasks, 2))
    threads = thread_count()
    if len(first) < 2 or threads == 1:
        yield from map(work, chain(first, tasks))
        return
    with ThreadPoolExecutor(threads, initializer=unbind) as pool:
        running: deque[Future[Outcome]] = deque()
        for task in chain(first, tasks):
            running.append(pool.submit(work, task))
            if len(running) > 2 * threads:
                yield running.popleft().result()
        while running:
            yield running.popleft().result()
