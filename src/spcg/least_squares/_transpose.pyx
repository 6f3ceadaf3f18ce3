"""The transpose of a sparse matrix, by a counting sort in which each run of rows has its own tally.

The sort is stable, so the result does not depend on the number of runs. Its writes are scattered
over the whole result, and would each wait for memory if their places were not fetched ahead.
"""

import numpy as np

from libc.stdint cimport int32_t, int64_t

from spcg._kernels cimport Csr, CsrRows, address, index_t, prefetch
from spcg._team cimport run_team, share_start, team_size


cdef enum:
    ENTRIES_AHEAD = 16

ctypedef struct Job:
    const CsrRows* A
    Py_ssize_t columns, runs
    const int64_t* first_rows
    void* tallies  # for each run and column: the count, and later the next free place
    double* values  # of the result; NULL while counting
    void* indices


def transposed(Csr A, int threads):
    """Aᵀ, for a matrix of doubles, real or complex."""
    cdef Job job
    entries, index = len(A.data), A.indptr.dtype
    runs = min(team_size(entries, threads), max(entries // max(A.columns, 1), 1))
    starts = (np.arange(runs) * entries // runs).astype(index)
    first_rows = np.append(A.indptr.searchsorted(starts), A.rows).astype(np.int64)
    tallies = np.zeros((runs, A.columns), index)
    job.A, job.columns, job.runs, job.values = &A.stored, A.columns, runs, NULL
    job.first_rows, job.tallies = <int64_t*>address(first_rows), address(tallies)
    with nogil:
        run_team(share, &job, job.runs)

    indptr = np.zeros(A.columns + 1, index)
    np.cumsum(tallies.sum(axis=0, dtype=index), out=indptr[1:])
    place = indptr[:A.columns]
    for tally in tallies:
        tally[:], place = place, place + tally
    data, indices = np.empty_like(A.data), np.empty_like(A.indices)
    job.values, job.indices = <double*>address(data), address(indices)
    with nogil:
        run_team(share, &job, job.runs)
    return Csr(data, indices, indptr, (A.columns, A.rows))


cdef void share(void* argument, int member, int members) noexcept nogil:
    cdef Job* job = <Job*>argument
    cdef Py_ssize_t run, first = share_start(job.runs, member, members)
    for run in range(first, share_start(job.runs, member + 1, members)):
        if job.A.wide_indices:
            sort_run(job, run, <int64_t*>job.A.indices, <int64_t*>job.A.indptr)
        else:
            sort_run(job, run, <int32_t*>job.A.indices, <int32_t*>job.A.indptr)


cdef void sort_run(
    const Job* job, Py_ssize_t run, index_t* columns, index_t* indptr
) noexcept nogil:
    cdef Py_ssize_t first = job.first_rows[run], last = job.first_rows[run + 1], end = indptr[last]
    cdef Py_ssize_t row, at, to, is_complex = job.A.is_complex
    cdef index_t* tally = <index_t*>job.tallies + run * job.columns
    cdef index_t* new_indices = <index_t*>job.indices
    cdef const double* values = <double*>job.A.values
    if not job.values:
        for at in range(indptr[first], end):
            tally[columns[at]] += 1
        return
    for row in range(first, last):
        for at in range(indptr[row], indptr[row + 1]):
            if at + 2 * ENTRIES_AHEAD < end:
                prefetch(tally + columns[at + 2 * ENTRIES_AHEAD])
                to = tally[columns[at + ENTRIES_AHEAD]]
                prefetch(new_indices + to)
                prefetch(job.values + (to << is_complex))
            to = tally[columns[at]]
            tally[columns[at]], new_indices[to] = to + 1, row
            if is_complex:
                job.values[2 * to], job.values[2 * to + 1] = values[2 * at], values[2 * at + 1]
            else:
                job.values[to] = values[at]
