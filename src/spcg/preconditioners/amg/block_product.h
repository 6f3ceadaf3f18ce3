/* Products of small dense blocks, unrolled for the shapes that mechanics gives. */

#pragma once
#include <stdint.h>

#define INLINED static inline __attribute__((always_inline))

typedef double two_doubles __attribute__((vector_size(16), aligned(8), may_alias));
typedef double four_doubles __attribute__((vector_size(32), aligned(8), may_alias));

/* The columns of c += ab from j on, as many at a time as `type` holds. */
#define ADD_COLUMNS(type)                                                                  \
    for (int lanes = sizeof(type) / sizeof(double); j + lanes <= width; j += lanes)        \
        for (int i = 0; i < height; i++) {                                                 \
            type sum = *(type *)(c + i * width + j);                                       \
            for (int k = 0; k < inner; k++)                                                \
                sum += a[i * inner + k] * *(const type *)(b + k * width + j);              \
            *(type *)(c + i * width + j) = sum;                                            \
        }

INLINED void add_product_of(double *restrict c, const double *restrict a, const double *restrict b,
                            int height, int inner, int width, int is_wide)
{
    int j = 0;
    if (is_wide) ADD_COLUMNS(four_doubles)
    ADD_COLUMNS(two_doubles)
    ADD_COLUMNS(double)
}

#define FOR_SHAPE(DO)                                         \
    if (height == 3 && inner == 3 && width == 3) DO(3, 3, 3); \
    else if (height == 2 && inner == 2 && width == 2) DO(2, 2, 2); \
    else if (height == 6 && inner == 3 && width == 3) DO(6, 3, 3); \
    else if (height == 6 && inner == 3 && width == 6) DO(6, 3, 6); \
    else if (height == 3 && inner == 3 && width == 6) DO(3, 3, 6); \
    else if (height == 3 && inner == 6 && width == 6) DO(3, 6, 6); \
    else if (height == 6 && inner == 6 && width == 6) DO(6, 6, 6); \
    else if (height == 3 && inner == 2 && width == 2) DO(3, 2, 2); \
    else if (height == 3 && inner == 2 && width == 3) DO(3, 2, 3); \
    else DO(height, inner, width)

/* c += ab, where a is height × inner and b is inner × width, all stored by rows. */
INLINED void add_product(double *restrict c, const double *restrict a, const double *restrict b,
                         int height, int inner, int width)
{
#define ONE(h, i, w) add_product_of(c, a, b, h, i, w, 0)
    FOR_SHAPE(ONE);
}

#define ROW_PARAMETERS                                                                       \
    double *restrict c, const int32_t *places, const int32_t *columns, int64_t count,        \
        const double *restrict a, const double *restrict b, int height, int inner, int width
#define ROW_ARGUMENTS c, places, columns, count, a, b, height, inner, width

INLINED void add_row_products_of(ROW_PARAMETERS, int is_wide)
{
#define ROW(h, i, w)                                                                         \
    for (int64_t at = 0; at < count; at++)                                                   \
    add_product_of(c + (int64_t)(places[columns[at]] - 1) * (h * w), a, b + at * (i * w), h, i, w, \
                   is_wide)
    FOR_SHAPE(ROW);
}

#ifdef __x86_64__
__attribute__((target("avx2"), unused)) static void add_row_products_avx2(ROW_PARAMETERS)
{
    add_row_products_of(ROW_ARGUMENTS, 1);
}
#endif

/* The same for a row of blocks b. That in column j goes to block places[j] − 1 of c. */
INLINED void add_row_products(ROW_PARAMETERS)
{
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx2")) {
        add_row_products_avx2(ROW_ARGUMENTS);
        return;
    }
#endif
    add_row_products_of(ROW_ARGUMENTS, 0);
}
