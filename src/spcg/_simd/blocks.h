/* The product of a symmetric matrix, stored as one triangle of 2 × 2 or 3 × 3 blocks. */
#define pair NAME(pair)
#define piece NAME(piece)
#define Line NAME(Line)
#define line_at NAME(line_at)
#define PIECE_WIDTH (WIDTH < 4 ? WIDTH : 4)
#define PIECES (4 / PIECE_WIDTH)

/* A row of a block, or a node's part of a vector. Two reals are a pair. Three, and whatever follows
 * them in memory, which is never used, make one piece or two: GCC would keep a vector that is wider
 * than the processor's on the stack. The compiler drops whichever form a size does not read. */
typedef REAL pair __attribute__((vector_size(2 * REAL_BYTES), aligned(REAL_BYTES), may_alias));
typedef REAL piece
    __attribute__((vector_size(PIECE_WIDTH * REAL_BYTES), aligned(REAL_BYTES), may_alias));
typedef struct {
    pair two;
    piece three[PIECES];
} Line;
#define LANE(line, i)                                                                             \
    (size == 2 ? (line).two[(i) % 2] : (line).three[(i) / PIECE_WIDTH][(i) % PIECE_WIDTH])

INLINE Line line_at(const REAL *from, int size)
{
    Line line = {0};
    if (size == 2) line.two = *(const pair *)from;
    else EACH(k, PIECES) line.three[k] = ((const piece *)from)[k];
    return line;
}

/* sum[i] += row i of the block times x, lane by lane. */
INLINE void NAME(add_products)(Line *sum, const REAL *block, Line x, int size)
{
    READ_SOON(block, 2048);
    EACH(i, size) {
        const Line row = line_at(block + size * i, size);
        sum[i].two += row.two * x.two;
        EACH(k, PIECES) sum[i].three[k] += row.three[k] * x.three[k];
    }
}

/* y += Bᵀx, for one node's y and x. */
INLINE void NAME(add_transposed)(REAL *y, const REAL *block, const REAL *x, int size)
{
    Line term;
    EACH(i, size) {
        const Line row = line_at(block + size * i, size);
        term.two = i ? term.two + row.two * x[i] : row.two * x[i];
        EACH(k, PIECES)
            term.three[k] = i ? term.three[k] + row.three[k] * x[i] : row.three[k] * x[i];
    }
    *(pair *)y += (pair){LANE(term, 0), LANE(term, 1)};
    if (size == 3) y[2] += LANE(term, 2);
}

/* Wherever the rows are cut, a node's y is its own row's sum and then the later nodes' terms in
 * turn. So the cuts may follow the threads. */
INLINE void NAME(blocks_of)(BlockRows a, BlockRows beyond, ptrdiff_t first, ptrdiff_t last,
                            int size, const REAL *x, REAL *y)
{
    const int area = size * size;
    const REAL *block = (const REAL *)a.values + area * a.starts[first];
    const int32_t *column = a.columns + a.starts[first];
    for (ptrdiff_t row = size * first; row < size * last; row += size) {
        const REAL own[4] = {x[row], x[row + 1], x[row + size - 1]}; /* x may end here */
        Line sum[3] = {0}, whole = {{own[0], own[1]}};
        for (; *column < size * first; column++, block += area)
            NAME(add_products)(sum, block, line_at(x + *column, size), size);
        for (ptrdiff_t other; (other = *column++) < row; block += area) {
            NAME(add_products)(sum, block, line_at(x + other, size), size);
            NAME(add_transposed)(y + other, block, own, size);
        }
        EACH(i, 3) whole.three[i / PIECE_WIDTH][i % PIECE_WIDTH] = own[i];
        NAME(add_products)(sum, block, whole, size);
        EACH(i, size) {
            const REAL two = LANE(sum[i], 0) + LANE(sum[i], 1);
            y[row + i] = size == 2 ? two : two + LANE(sum[i], 2);
        }
        block += area;
    }
    for (ptrdiff_t node = first; node < last; node++)
        for (ptrdiff_t at = beyond.starts[node]; at < beyond.starts[node + 1]; at++) {
            block = (const REAL *)beyond.values + area * at;
            READ_SOON(block, 2048);
            NAME(add_transposed)(y + size * node, block, x + beyond.columns[at], size);
        }
}

static void NAME(symmetric_blocks)(const BlockRows *lower, const BlockRows *beyond, ptrdiff_t first,
                                   ptrdiff_t last, int size, const void *x, void *y)
{
    if (size == 2) NAME(blocks_of)(*lower, *beyond, first, last, 2, x, y);
    else NAME(blocks_of)(*lower, *beyond, first, last, 3, x, y);
}
