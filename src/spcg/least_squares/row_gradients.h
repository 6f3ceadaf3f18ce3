/* The terms of Aᵀ(Ax − b) from the rows of a real A.
 *
 * The loop is bound by its instructions and not by memory. So each short length of row has its own
 * unrolled copy, which keeps the row in registers between the product and the update. */
#include <stddef.h>
#include <stdint.h>

enum { LONGEST_UNROLLED = 16, ENTRIES_AHEAD = 256 };

#define INLINE static inline __attribute__((always_inline))
#define INDEX(array, at) (is_wide ? ((const int64_t *)array)[at] : ((const int32_t *)array)[at])

/* Add a short row's term to `out`. From −b's entry, return that of Ax − b. */
INLINE double add_short_row(const double *values, const void *indices, int is_wide, int length,
                            double misfit, const double *x, double *out)
{
    double row[LONGEST_UNROLLED], sums[2] = {misfit, -0.0};
    ptrdiff_t columns[LONGEST_UNROLLED];
#pragma GCC unroll 16
    for (int k = 0; k < length; k++) {
        row[k] = values[k], columns[k] = INDEX(indices, k);
        sums[k % 2] += row[k] * x[columns[k]];
    }
    misfit = sums[0] + sums[1];
#pragma GCC unroll 16
    for (int k = 0; k < length; k++) out[columns[k]] += row[k] * misfit;
    return misfit;
}

INLINE double add_rows(const double *all_values, const char *all_indices, const void *indptr,
                       int is_wide, ptrdiff_t row, ptrdiff_t last, const double *x, const double *b,
                       double *out)
{
    double square = 0;
    for (const int size = is_wide ? 8 : 4; row < last; row++) {
        const ptrdiff_t first = INDEX(indptr, row), length = INDEX(indptr, row + 1) - first;
        const double *values = all_values + first;
        const char *indices = all_indices + size * first;
        double misfit = b ? -b[row] : 0;
        __builtin_prefetch(values + ENTRIES_AHEAD);
        __builtin_prefetch(values + ENTRIES_AHEAD + 8);
        __builtin_prefetch(indices + size * ENTRIES_AHEAD);
#define CASE(k) case k: misfit = add_short_row(values, indices, is_wide, k, misfit, x, out); break;
        switch (length) {
            CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) CASE(6) CASE(7) CASE(8)
            CASE(9) CASE(10) CASE(11) CASE(12) CASE(13) CASE(14) CASE(15) CASE(16)
        default:
            for (ptrdiff_t k = 0; k < length; k++) misfit += values[k] * x[INDEX(indices, k)];
            for (ptrdiff_t k = 0; k < length; k++) out[INDEX(indices, k)] += values[k] * misfit;
        }
        square += misfit * misfit;
    }
    return square;
}

/* Add the terms of rows `first` to `last`, and return their share of ‖Ax − b‖². b may be NULL. */
static double add_real_rows(const void *values, const void *indices, const void *indptr,
                            int is_wide, ptrdiff_t first, ptrdiff_t last, const void *x,
                            const void *b, double *out)
{
    return is_wide ? add_rows(values, indices, indptr, 1, first, last, x, b, out)
                   : add_rows(values, indices, indptr, 0, first, last, x, b, out);
}
