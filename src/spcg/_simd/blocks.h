/* The product of a symmetric matrix, stored as one triangle of 3 × 3 blocks. */
#define piece NAME(piece)
#define PIECE_WIDTH (WIDTH < 4 ? WIDTH : 4)
#define PIECES (4 / PIECE_WIDTH)
#define PIECE(from, k) ((const piece *)(from))[k]
#define LANE(pieces, i) (pieces)[(i) / PIECE_WIDTH][(i) % PIECE_WIDTH]

/* Three reals and whatever follows them in memory, which is never used, make one piece or two.
 * GCC would keep a vector that is wider than the processor's on the stack. */
typedef REAL piece
    __attribute__((vector_size(PIECE_WIDTH * REAL_BYTES), aligned(REAL_BYTES), may_alias));

/* sum[i] += row i of the block times x, lane by lane. */
INLINE void NAME(add_products)(piece sum[3][PIECES], const REAL *block, const piece *x)
{
    EACH(i, 3) EACH(k, PIECES) sum[i][k] += PIECE(block + 3 * i, k) * x[k];
}

/* y += Bᵀx, for one node's y and x. */
INLINE void NAME(add_transposed)(REAL *y, const REAL *block, REAL x0, REAL x1, REAL x2)
{
    typedef REAL pair __attribute__((vector_size(2 * REAL_BYTES), aligned(REAL_BYTES), may_alias));
    piece term[PIECES];
    EACH(k, PIECES)
        term[k] = PIECE(block, k) * x0 + PIECE(block + 3, k) * x1 + PIECE(block + 6, k) * x2;
    *(pair *)y += (pair){LANE(term, 0), LANE(term, 1)};
    y[2] += LANE(term, 2);
}

INLINE void NAME(read_ahead)(const REAL *block)
{
    READ_AHEAD(block, 3072);
    if (REAL_BYTES == 8) READ_AHEAD(block, 3072 + 32); /* a block is longer than a cache line */
}

/* Wherever the rows are cut, a node's y is its own row's sum and then the later nodes' terms in
 * turn. So the cuts may follow the threads. */
static void NAME(symmetric_blocks)(const BlockRows *lower, const BlockRows *beyond, ptrdiff_t first,
                                   ptrdiff_t last, const void *source, void *target)
{
    const REAL *x = source;
    REAL *y = target;
    BlockRows a = *lower;
    const REAL *block = (const REAL *)a.values + 9 * a.starts[first];
    const int32_t *column = a.columns + a.starts[first];
    for (ptrdiff_t row = 3 * first; row < 3 * last; row += 3) {
        const REAL x0 = x[row], x1 = x[row + 1], x2 = x[row + 2];
        piece sum[3][PIECES], own[PIECES] = {0};
        EACH(i, 3) EACH(k, PIECES) sum[i][k] = (piece){0};
        for (; *column < 3 * first; column++, block += 9) {
            NAME(read_ahead)(block);
            NAME(add_products)(sum, block, (const piece *)(x + *column));
        }
        for (ptrdiff_t other; (other = *column++) < row; block += 9) {
            NAME(read_ahead)(block);
            NAME(add_products)(sum, block, (const piece *)(x + other));
            NAME(add_transposed)(y + other, block, x0, x1, x2);
        }
        NAME(read_ahead)(block);
        LANE(own, 0) = x0, LANE(own, 1) = x1, LANE(own, 2) = x2; /* x may end here */
        NAME(add_products)(sum, block, own);
        EACH(i, 3) y[row + i] = LANE(sum[i], 0) + LANE(sum[i], 1) + LANE(sum[i], 2);
        block += 9;
    }
    a = *beyond;
    for (ptrdiff_t node = first; node < last; node++)
        for (ptrdiff_t at = a.starts[node]; at < a.starts[node + 1]; at++) {
            const REAL *from = x + a.columns[at];
            block = (const REAL *)a.values + 9 * at;
            NAME(read_ahead)(block);
            NAME(add_transposed)(y + 3 * node, block, from[0], from[1], from[2]);
        }
}
