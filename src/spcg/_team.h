/* The one place that starts threads. Included by _team.pyx alone, so its state exists once. */
#ifdef _OPENMP
#include <omp.h>
#ifndef _WIN32
#include <pthread.h>
#include <sched.h>
#endif

/* Teams pay only while their members have cores. `balance` is the time that they have lately saved
 * over one thread; when it runs out, teams are halved for a while. No result depends on the size
 * of a team, so the clock changes no bits. Each calling thread keeps its own account. */
static const double MOST_CREDIT = 0.05, MOST_DEBT = 0.003, FIRST_REST = 0.04, LONGEST_REST = 1.6;
static _Thread_local struct {
    double balance, rest, resting_until;
    int size;
} account;

static int gives_way = 1, is_forked_child;

/* libgomp's threads do not survive a fork, and the child would wait for them for ever. */
static void team_note_fork(void) { is_forked_child = 1; }

static void team_initialise(void)
{
#ifndef _WIN32
    pthread_atfork(NULL, NULL, team_note_fork);
#endif
}

/* The places that OMP_PROC_BIND or OMP_PLACES has threads bound to; none if they may roam. */
static int team_places(void)
{
    return omp_get_proc_bind() == omp_proc_bind_false ? 0 : omp_get_num_places();
}
static int place_size(int place) { return omp_get_place_num_procs(place); }
static void list_place(int place, int *cores) { omp_get_place_proc_ids(place, cores); }

static int count_cores(void)
{
    int placed = 0;
    for (int place = team_places(); place--;) placed += place_size(place);
#ifdef __linux__
    cpu_set_t mask; /* LLVM's runtime would give the count from when it was loaded. */
    if (!placed && !sched_getaffinity(0, sizeof mask, &mask)) return CPU_COUNT(&mask);
#endif
    const int cores = omp_get_num_procs();
    return placed && placed < cores ? placed : cores;
}

static int team_available(void)
{
    if (is_forked_child) return 1;
    const int asked = omp_get_max_threads(), cores = count_cores();
    return asked < cores ? asked : cores;
}

static void settle(double saved, double now, int size)
{
    account.balance += saved;
    if (account.balance > MOST_CREDIT) {
        account.balance = MOST_CREDIT;
        if (now > account.resting_until) account.rest = 0;
    } else if (account.balance < -MOST_DEBT) {
        account.rest = account.rest ? 2 * account.rest : FIRST_REST;
        if (account.rest > LONGEST_REST) account.rest = LONGEST_REST;
        account.resting_until = now + account.rest;
        account.size = size / 2;
        account.balance = 0;
    }
}

static void team_run(void (*share)(void *, int, int), void *job, int size, int may_shrink)
{
    const double start = size > 1 ? omp_get_wtime() : 0;
    if (may_shrink && gives_way && start < account.resting_until && size > account.size)
        size = account.size;
    if (size <= 1 || is_forked_child) {
        share(job, 0, 1);
        return;
    }
    double worked = 0;
#pragma omp parallel num_threads(size) reduction(+ : worked)
    {
        const double begun = omp_get_wtime();
        share(job, omp_get_thread_num(), omp_get_num_threads());
        worked += omp_get_wtime() - begun;
    }
    const double now = omp_get_wtime();
    if (may_shrink) settle(worked - (now - start), now, size);
}

enum { HAS_OPENMP = 1 };

#else

static int gives_way;
static void team_initialise(void) {}
static void team_note_fork(void) {}
static int team_places(void) { return 0; }
static int place_size(int place) { return 0; }
static void list_place(int place, int *cores) {}
static int team_available(void) { return 1; }
static void team_run(void (*share)(void *, int, int), void *job, int size, int may_shrink)
{
    share(job, 0, 1);
}
enum { HAS_OPENMP = 0 };

#endif
