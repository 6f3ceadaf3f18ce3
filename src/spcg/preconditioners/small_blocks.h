/* The inner loops of the incomplete factor by nodes, for blocks of side 1, 2 or 3.

A stored block has side × side floats, by rows. Rows of three are read four at a time, so a list of
blocks ends with a spare float, and the rows of sums and the nodes of vectors have a spare lane. */

#pragma once
#include <stdint.h>

#define INLINED static inline __attribute__((always_inline))
#define LANES_OF(side) ((side) == 3 ? 4 : (side))

typedef float four_floats __attribute__((vector_size(16), aligned(4), may_alias));
typedef double four_doubles __attribute__((vector_size(32), aligned(8), may_alias));

#define WIDENED(at) ((four_doubles){(at)[0], (at)[1], (at)[2], (at)[3]})

/* sums[j] −= aᵀb for each block b of a row, whose column is j. A column that is not yet `seen` in
   this `turn` joins the `pattern`, whose new length is returned. */
INLINED int64_t subtract_row(float *restrict sums, int32_t *restrict seen, int32_t turn,
                             int32_t *restrict pattern, int64_t length, const float *restrict a,
                             const int32_t *restrict columns, const float *restrict b,
                             int64_t count, int side)
{
    for (int64_t at = 0; at < count; at++, b += side * side) {
        int32_t column = columns[at];
        float *sum = sums + (int64_t)column * (side * LANES_OF(side));
        pattern[length] = column;
        length += seen[column] != turn;
        seen[column] = turn;
        for (int i = 0; i < side; i++)
            if (side == 3)
                *(four_floats *)(sum + 4 * i) -= a[i] * *(const four_floats *)b
                                                 + a[3 + i] * *(const four_floats *)(b + 3)
                                                 + a[6 + i] * *(const four_floats *)(b + 6);
            else if (side == 2) /* in one sum, so that a complex number's block stays one */
                for (int j = 0; j < 2; j++) sum[2 * i + j] -= a[i] * b[j] + a[2 + i] * b[2 + j];
            else
                sum[0] -= a[0] * b[0];
    }
    return length;
}

/* Some consecutive rows of U, without its diagonal blocks. `inverses` has those of Uᵀ, inverted. */
typedef struct {
    int64_t first, last;
    const int32_t *lengths; /* by row, as are the inverses */
    const float *inverses;
    int32_t *columns;
    float *values;
    int64_t count;
} FactorRows;

#define READ_AHEAD 1024 /* bytes */

INLINED void forward_of(const FactorRows *U, double *w, int side)
{
    const int32_t *columns = U->columns;
    const float *b = U->values;
    for (int64_t row = U->first; row < U->last; row++) {
        double y[3], *own = w + row * LANES_OF(side);
        const float *inverse = U->inverses + row * side * side;
        for (int i = 0; i < side; i++) {
            y[i] = inverse[i * side] * own[0];
            for (int j = 1; j <= i; j++) y[i] += inverse[i * side + j] * own[j];
        }
        for (int i = 0; i < side; i++) own[i] = y[i];
        const int32_t *end = columns + U->lengths[row];
        for (; side == 1 && end - columns >= 4; columns += 4, b += 4) {
            four_doubles terms = y[0] * WIDENED(b);
            __builtin_prefetch((const char *)b + READ_AHEAD);
            __builtin_prefetch((const char *)columns + READ_AHEAD);
            for (int k = 0; k < 4; k++) w[columns[k]] -= terms[k];
        }
        for (; columns < end; b += side * side) {
            double *other = w + (int64_t)*columns++ * LANES_OF(side);
            if (side > 1) __builtin_prefetch((const char *)b + side * READ_AHEAD);
            if (side == 3)
                *(four_doubles *)other -=
                    y[0] * WIDENED(b) + y[1] * WIDENED(b + 3) + y[2] * WIDENED(b + 6);
            else
                for (int i = 0; i < side; i++)
                    for (int j = 0; j < side; j++) other[j] -= y[i] * b[i * side + j];
        }
    }
}

/* Each row is read backwards, so that the entry computed a moment ago is needed last. */
INLINED void backward_of(const FactorRows *U, double *w, int side)
{
    const int32_t *columns = U->columns + U->count;
    const float *b = U->values + U->count * side * side;
    for (int64_t row = U->last - 1; row >= U->first; row--) {
        four_doubles wide[3] = {{0}};
        double sums[2][2] = {{0}}, y[3], *own = w + row * LANES_OF(side);
        const int32_t *end = columns - U->lengths[row];
        for (; side == 1 && columns - end >= 4; columns -= 4, b -= 4) {
            __builtin_prefetch((const char *)b - READ_AHEAD);
            __builtin_prefetch((const char *)columns - READ_AHEAD);
            four_doubles others = {w[columns[-4]], w[columns[-3]], w[columns[-2]], w[columns[-1]]};
            wide[0] += WIDENED(b - 4) * others;
        }
        sums[0][0] = (wide[0][0] + wide[0][1]) + (wide[0][2] + wide[0][3]);
        while (columns > end) {
            const double *other = w + (int64_t)*--columns * LANES_OF(side);
            b -= side * side;
            if (side > 1) __builtin_prefetch((const char *)b - side * READ_AHEAD);
            for (int i = 0; i < side; i++)
                if (side == 3)
                    wide[i] += WIDENED(b + 3 * i) * *(const four_doubles *)other;
                else
                    for (int j = 0; j < side; j++) sums[i][j] += b[i * side + j] * other[j];
        }
        for (int i = 0; i < side; i++)
            y[i] = own[i] - (side == 3 ? wide[i][0] + wide[i][1] + wide[i][2]
                                       : sums[i][0] + sums[i][1]);
        const float *inverse = U->inverses + row * side * side;
        for (int i = 0; i < side; i++) {
            own[i] = inverse[i * side + i] * y[i];
            for (int j = i + 1; j < side; j++) own[i] += inverse[j * side + i] * y[j];
        }
    }
}

INLINED void substitute_of(const FactorRows *U, double *w, int side, int is_forward)
{
#define SWEEP(side) (is_forward ? forward_of(U, w, side) : backward_of(U, w, side))
    side == 1 ? SWEEP(1) : side == 2 ? SWEEP(2) : SWEEP(3);
}

#ifdef __x86_64__
__attribute__((target("avx2"), unused)) static void
substitute_avx2(const FactorRows *U, double *w, int side, int is_forward)
{
    substitute_of(U, w, side, is_forward);
}
#endif

/* These rows' part of w ← U⁻ᵀw if `is_forward`, or else of w ← U⁻¹w. */
static inline void substitute(const FactorRows *U, double *w, int side, int is_forward)
{
#ifdef __x86_64__
    if (__builtin_cpu_supports("avx2")) {
        substitute_avx2(U, w, side, is_forward);
        return;
    }
#endif
    substitute_of(U, w, side, is_forward);
}
