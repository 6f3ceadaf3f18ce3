"""Threaded solves with UᴴDU, for a sparse unit triangle U that has no supernodes.

Rows that need nothing from each other form a level, and the levels run in turn (Anderson and Saad
1989). A row joins the run of rows before it if it needs one of them, which keeps the reads local.
Each sweep goes by rows, on a triangle of its own, so x has the same bits on any number of threads.
"""

import numpy as np
import scipy.sparse as sp

from libc.stdint cimport int32_t, int64_t, uint8_t
from libc.stdlib cimport calloc, free

from spcg._kernels cimport LANES, Kernel, address, prefetch, scalar_t
from spcg._team cimport run_team, share_start
from spcg.factor._tasks cimport mark_done, wait_for

cdef enum:
    LONGEST_RUN = 64  # rows
    ROW_WORK = 4  # entries
    TASK_WORK = 1000  # entries, which take longer than it does to hand a task out
    MOST_TASKS = 16  # in a level, unless they would be larger than LARGEST_TASK
    LARGEST_TASK = 16000
    READ_AHEAD = 256  # entries

# Threads pay if no more than this share of the work lies in levels that are too thin to divide.
cdef double MOST_SERIAL = 0.3

ctypedef struct Sweep:
    const void* values
    const int32_t* columns
    const int64_t* starts
    const int32_t* rows  # in the order of the sweep, as are the three above
    const int32_t* cuts  # the first place of each task, and then the end
    const int32_t* needs  # for each task, how many of the first tasks it waits for
    const double* weights  # of the right-hand side, by row; NULL for ones

ctypedef struct Job:
    const Sweep* sweep
    const void* b
    void* y
    int parts, real_size, width
    int32_t tasks
    uint8_t* done


cdef inline void substitute(
    const Sweep* sweep, int32_t task, const scalar_t* b, scalar_t* y, int width
) noexcept nogil:
    cdef const scalar_t* values = <scalar_t*>sweep.values
    cdef const int32_t* columns = sweep.columns
    cdef scalar_t totals[LANES]
    cdef Py_ssize_t place, row, at, lane
    for place in range(sweep.cuts[task], sweep.cuts[task + 1]):
        row = sweep.rows[place]
        prefetch(values + sweep.starts[place] + READ_AHEAD)
        prefetch(columns + sweep.starts[place] + READ_AHEAD)
        for lane in range(width):
            totals[lane] = b[row * width + lane]
            if sweep.weights:
                totals[lane] = totals[lane] * <scalar_t>sweep.weights[row]
        for at in range(sweep.starts[place], sweep.starts[place + 1]):
            for lane in range(width):
                totals[lane] -= values[at] * y[<Py_ssize_t>columns[at] * width + lane]
        for lane in range(width):
            y[row * width + lane] = totals[lane]


cdef void run_task(const Job* job, int32_t task, scalar_t* y) noexcept nogil:
    if job.width == 1:
        substitute(job.sweep, task, <scalar_t*>job.b, y, 1)
    else:
        substitute(job.sweep, task, <scalar_t*>job.b, y, job.width)


cdef void sweep_share(void* argument, int member, int members) noexcept nogil:
    """A member takes the same part of every level, so that it mostly reads what it wrote."""
    cdef const Job* job = <Job*>argument
    cdef const int32_t* needs = job.sweep.needs
    cdef int32_t task, first, last = 0, finished = 0
    while last < job.tasks:
        first = last
        while last < job.tasks and needs[last] == first:
            last += 1
        for task in range(
            first + share_start(last - first, member, members),
            first + share_start(last - first, member + 1, members),
        ):
            while finished < first:
                wait_for(job.done + finished)
                finished += 1
            if job.parts == 1 and job.real_size == sizeof(double):
                run_task(job, task, <double*>job.y)
            elif job.parts == 1:
                run_task(job, task, <float*>job.y)
            elif job.real_size == sizeof(double):
                run_task(job, task, <double complex*>job.y)
            else:
                run_task(job, task, <float complex*>job.y)
            mark_done(job.done + task)


cdef class LevelSolves(Kernel):
    """The inverse of UᴴDU. `by_levels` makes one."""

    cdef readonly Py_ssize_t entries, nbytes
    cdef list memory
    cdef Sweep sweeps[2]
    cdef int32_t tasks

    cdef void* keep(self, array, dtype) except? NULL:
        self.memory.append(np.ascontiguousarray(array, dtype))
        self.nbytes += self.memory[len(self.memory) - 1].nbytes
        return address(self.memory[len(self.memory) - 1])

    cdef Sweep kept(self, data, indices, indptr, rows, cuts, needs) except *:
        return Sweep(
            self.keep(data, data.dtype), <int32_t*>self.keep(indices, np.int32),
            <int64_t*>self.keep(indptr, np.int64), <int32_t*>self.keep(rows, np.int32),
            <int32_t*>self.keep(cuts, np.int32), <int32_t*>self.keep(needs, np.int32), NULL,
        )

    def bind(self, int span):
        return self if span <= LANES else None

    cdef int apply(self, const void* x, void* y, int span, int threads) except -1 nogil:
        cdef uint8_t* done = <uint8_t*>calloc(self.tasks, 2)
        cdef Job job
        cdef int turn
        if done == NULL:
            with gil:
                raise MemoryError
        for turn in range(2):
            job = Job(
                &self.sweeps[turn], x, y, self.parts, self.real_size,
                span // self.parts, self.tasks, done + turn * self.tasks,
            )
            run_team(sweep_share, &job, threads)
            x = y
        free(done)
        return 0


cdef tuple find_runs(const int32_t[::1] columns, const int64_t[::1] starts):
    """For each row of U, its run; and for each run, its level and its work."""
    cdef Py_ssize_t row, at, rows = len(starts) - 1, first = 0, run = -1
    run_of, levels = np.empty(rows, np.int32), np.zeros(rows, np.int32)
    work = np.zeros(rows, np.int64)
    cdef int32_t[::1] runs = run_of, level = levels
    cdef int64_t[::1] works = work
    # Of each row: the last row that it needs, and the highest level among the runs that it needs.
    cdef int32_t[::1] latest = np.full(rows, -1, np.int32), above = np.full(rows, -1, np.int32)
    for row in range(rows):
        if latest[row] < first or row - first == LONGEST_RUN:
            for at in range(starts[first], starts[row]):  # the run is closed, so its level is known
                above[columns[at]] = max(above[columns[at]], level[run])
            first, run = row, run + 1
        runs[row], level[run] = run, max(level[run], above[row] + 1)
        works[run] += starts[row + 1] - starts[row] + ROW_WORK
        for at in range(starts[row], starts[row + 1]):
            latest[columns[at]] = row
    return run_of, levels[:run + 1], work[:run + 1]


def by_levels(data, indices, indptr, pivots):
    """From U's compressed rows without their unit diagonal; None if the levels are too thin."""
    cdef Py_ssize_t rows = len(pivots)
    run_of, levels, work = find_runs(indices, indptr)
    of_level = np.bincount(levels, work)
    if not rows or of_level[of_level < 2 * TASK_WORK].sum() > MOST_SERIAL * of_level.sum():
        return None

    # Each level is cut, between runs, into an even number of tasks of like work, or left whole.
    runs = np.argsort(levels, kind="stable")
    levels, work = levels[runs], work[runs]
    pairs = np.minimum(of_level // (2 * TASK_WORK), MOST_TASKS // 2)
    pieces = np.maximum(2 * np.maximum(pairs, of_level // (2 * LARGEST_TASK)), 1)
    within = work.cumsum() - work / 2 - (of_level.cumsum() - of_level)[levels]
    task_of = (pieces.cumsum() - pieces)[levels] + within * pieces[levels] // of_level[levels]
    firsts = np.flatnonzero(np.diff(task_of, prepend=-1))
    cuts = np.append(0, np.bincount(run_of)[runs].cumsum())[np.append(firsts, len(runs))]
    task_levels, places = levels[firsts], np.empty_like(runs)
    places[runs] = np.arange(len(runs))
    order = np.argsort(places[run_of], kind="stable")

    cdef LevelSolves solves = LevelSolves(rows, rows, data.dtype, 2 * len(data) + 8 * rows)
    solves.memory, solves.tasks, solves.entries = [], len(firsts), len(data) + rows
    pointers = indptr.astype(np.int32) if len(data) < 2**31 else indptr
    U = sp.csr_array((data, indices, pointers), shape=(rows, rows))
    part = U.T.tocsr()[order]
    needs = np.searchsorted(task_levels, task_levels)
    solves.sweeps[0] = solves.kept(part.data.conj(), part.indices, part.indptr, order, cuts, needs)
    # The way back is the same in reverse, down to the entries of each row.
    part = U[order]
    needs = len(firsts) - np.searchsorted(task_levels, task_levels, "right")
    solves.sweeps[1] = solves.kept(
        part.data[::-1], part.indices[::-1], part.nnz - part.indptr[::-1], order[::-1],
        rows - cuts[::-1], needs[::-1],
    )
    solves.sweeps[1].weights = <double*>solves.keep(1 / np.asarray(pivots, float), float)
    return solves
