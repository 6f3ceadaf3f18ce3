/* A row of small dense blocks times a vector. Each block is stored by columns. */

#include <stdint.h>
#include <string.h>

/* Four rows are summed at a time, so up to three numbers beyond the last block are read. */
#define DEFINE_BLOCK_ROW(real)                                                                    \
    typedef real four_##real __attribute__((vector_size(4 * sizeof(real))));                      \
                                                                                                  \
    static inline __attribute__((always_inline)) void block_row_of_##real(                        \
        const real *blocks, const int32_t *columns, int64_t count, const real *x, real *out,      \
        int height, int width)                                                                    \
    {                                                                                             \
        four_##real sums[2] = {{0}, {0}}, column;                                                 \
        for (int64_t at = 0; at < count; at++, blocks += height * width)                          \
            for (int part = 0; 4 * part < height; part++) {                                       \
                four_##real sum = {0};                                                            \
                for (int j = 0; j < width; j++) {                                                 \
                    memcpy(&column, blocks + j * height + 4 * part, sizeof(column));              \
                    column *= x[(int64_t)columns[at] * width + j];                                \
                    sum = j ? sum + column : column;                                              \
                }                                                                                 \
                sums[part] += sum;                                                                \
            }                                                                                     \
        memcpy(out, sums, sizeof(sums));                                                          \
    }                                                                                             \
                                                                                                  \
    /* `out` has room for eight numbers, of which the first `height` are the result. */           \
    static inline void block_row_##real(const real *blocks, const int32_t *columns,               \
                                        int64_t count, const real *x, real *out, int h, int w)    \
    {                                                                                             \
        if (h == 3 && w == 6) block_row_of_##real(blocks, columns, count, x, out, 3, 6);          \
        else if (h == 6 && w == 3) block_row_of_##real(blocks, columns, count, x, out, 6, 3);     \
        else if (h == 6 && w == 6) block_row_of_##real(blocks, columns, count, x, out, 6, 6);     \
        else if (h == 3 && w == 3) block_row_of_##real(blocks, columns, count, x, out, 3, 3);     \
        else block_row_of_##real(blocks, columns, count, x, out, h, w);                           \
    }

DEFINE_BLOCK_ROW(float)
DEFINE_BLOCK_ROW(double)
