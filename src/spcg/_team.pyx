"""Teams of OpenMP threads: how many to use, and running a job on them."""

from cpython.mem cimport PyMem_Free, PyMem_Malloc

from spcg._cgroups import within_quota


cdef extern from "_team.h" nogil:
    bint HAS_OPENMP
    bint gives_way
    void team_initialise()
    void team_note_fork()
    int team_places()
    int place_size(int place)
    void list_place(int place, int* cores)
    int team_available()
    void team_run(Share share, void* job, int size, bint may_shrink)

cdef enum:
    # Matrix or vector entries that keep a thread busy for longer than it takes to start it.
    WORK_PER_THREAD = 20000

has_openmp = HAS_OPENMP
team_initialise()


cdef void run_team(Share share, void* job, int threads) noexcept nogil:
    team_run(share, job, threads, True)


cdef void run_whole_team(Share share, void* job, int threads) noexcept nogil:
    team_run(share, job, threads, False)


cdef void call_share(void* job, int member, int members) noexcept with gil:
    function, errors = <tuple>job
    try:
        function()
    except BaseException as error:
        errors.append(error)


def call_on_team(function, int threads):
    """Call a Python function once on each member of a team, and raise the first exception."""
    cdef list errors = []
    cdef tuple job = (function, errors)
    with nogil:
        run_whole_team(call_share, <void*>job, threads)
    if errors:
        raise errors[0]


cpdef int team_size(Py_ssize_t work, int threads) noexcept nogil:
    """The threads, of those allowed, that a pass over `work` entries can keep busy."""
    return max(1, min(threads, work // WORK_PER_THREAD))


def available_threads():
    """The threads that OMP_NUM_THREADS, threadpoolctl, the CPU affinity and quota allow now."""
    return within_quota(team_available())


def place_cores():
    """The cores of all the places that OpenMP binds threads to; empty if it binds none."""
    cdef set found = set()
    cdef int* cores
    cdef int place, at
    for place in range(team_places()):
        cores = <int*>PyMem_Malloc(place_size(place) * sizeof(int))
        if cores == NULL:
            raise MemoryError
        list_place(place, cores)
        found.update([cores[at] for at in range(place_size(place))])
        PyMem_Free(cores)
    return found


def note_fork():
    """Start no threads from now on: this process was forked before this module was loaded."""
    team_note_fork()


def give_way(bint enabled):
    """Say whether teams shrink on a busy machine. Tests of threading need them at full size."""
    global gives_way
    gives_way = enabled
