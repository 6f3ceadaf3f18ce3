/* Sums of products as if in twice the precision (Ogita, Rump and Oishi 2005). */
#include <math.h>
#include <stddef.h>
#include <stdint.h>

/* high + low -= a·x, with both rounding errors kept in low. */
static inline __attribute__((always_inline)) void subtract_product(double a, double x,
                                                                   double *high, double *low)
{
    const double product = a * x, total = *high - product, part = total - *high;
    *low += ((*high - (total - part)) - (product + part)) - fma(a, x, -product);
    *high = total;
}

/* Rows first to last of r = b - Ax, in the usual case: real doubles, 32-bit indices, one vector. */
#define EXACT_ROWS(name)                                                                          \
    static void name(const double *values, const int32_t *indices, const int32_t *indptr,         \
                     ptrdiff_t first, ptrdiff_t last, const double *b, const double *x, double *r) \
    {                                                                                             \
        for (ptrdiff_t row = first; row < last; row++) {                                          \
            double high = b[row], low = 0;                                                        \
            for (ptrdiff_t at = indptr[row]; at < indptr[row + 1]; at++)                          \
                subtract_product(values[at], x[indices[at]], &high, &low);                        \
            r[row] = high + low;                                                                  \
        }                                                                                         \
    }

/* Where fma is optional it is a call of the library, unless the loop is compiled for it. The result
 * is the same. */
#if defined(__x86_64__)
__attribute__((target("fma"))) EXACT_ROWS(fused_exact_rows)
#define has_fma() __builtin_cpu_supports("fma")
#else
EXACT_ROWS(fused_exact_rows)
#define has_fma() 1
#endif
