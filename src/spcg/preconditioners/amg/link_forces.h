/* One node's part of `link_forces` for 3 × 3 blocks, with a block's row in one vector. The fourth
   lane reads the number after the row, and is never used. */

#pragma once
#include "block_product.h"

#define WIDENED(at) ((four_doubles){(at)[0], (at)[1], (at)[2], (at)[3]})

#define FORCE_PARAMETERS                                                                        \
    const float *blocks, const int32_t *columns, int64_t first, int64_t last, const double *x,  \
        int64_t row, double *strain, double *gradient
#define FORCE_ARGUMENTS blocks, columns, first, last, x, row, strain, gradient

INLINED void forces_of(FORCE_PARAMETERS)
{
    const double *own = x + 3 * row;
    four_doubles pulls = {0}, slopes = {0};
    for (int64_t at = first; at < last; at++) {
        const float *block = blocks + 9 * at;
        const double *other = x + 3 * (int64_t)columns[at];
        __builtin_prefetch(block + 512);
        four_doubles edge = {other[0] - own[0], other[1] - own[1], other[2] - own[2], 0};
        double trace = (double)block[0] + block[4] + block[8];
        pulls += trace * edge - edge[0] * WIDENED(block) - edge[1] * WIDENED(block + 3)
                 - edge[2] * WIDENED(block + 6);
        slopes += (trace - __builtin_fabs(trace)) / 2 * edge;
    }
    for (int i = 0; i < 3; i++) strain[3 * row + i] = pulls[i], gradient[3 * row + i] = slopes[i];
}

#ifdef __x86_64__
__attribute__((target("avx2"), unused)) static void forces_avx2(FORCE_PARAMETERS)
{
    forces_of(FORCE_ARGUMENTS);
}
#endif

INLINED void forces_in_space(FORCE_PARAMETERS)
{
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx2")) {
        forces_avx2(FORCE_ARGUMENTS);
        return;
    }
#endif
    forces_of(FORCE_ARGUMENTS);
}
