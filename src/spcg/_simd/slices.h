/* The product of a tile's rows, stored by slices. */
#if VECTOR_BYTES == 64

/* Filling a 512-bit vector from single loads measures a third slower than filling two halves. */
static void NAME(slices)(const SlicedRows *a, const void *x, void *out)
{
    extern const SimdTable *const spcg_avx2[];
    spcg_avx2[REAL_BYTES == 8]->slices(a, x, out);
}

#else
#define gather NAME(gather)
#define column_at NAME(column_at)

/* The columns are uint16 if narrow and else int32. Two short ones share a load. */
INLINE ptrdiff_t column_at(const void *columns, ptrdiff_t at, int lane, int narrow)
{
    if (!narrow) return ((const int32_t *)columns)[at + lane];
    uint32_t both;
    memcpy(&both, (const uint16_t *)columns + at + (lane & ~1), sizeof both);
    return lane % 2 == (__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__) ? both >> 16 : both & 0xffff;
}

/* x[stride * column] for the lanes from `first` on, of the entries at `at`.
 * By single loads: on processors with the Downfall fix, the gather instruction is far slower. */
INLINE vector gather(const REAL *x, SlicedRows a, ptrdiff_t at, int first, int is_consecutive)
{
    const int stride = 1 + a.is_complex;
    if (is_consecutive) x += stride * column_at(a.columns, at, 0, a.narrow);
    if (is_consecutive && stride == 1) return load(x + first, WIDTH);
#define AT(lane)                                                                                  \
    x[stride * (is_consecutive ? first + lane : column_at(a.columns, at, first + lane, a.narrow))]
#if WIDTH == 8
    return (vector){AT(0), AT(1), AT(2), AT(3), AT(4), AT(5), AT(6), AT(7)};
#elif WIDTH == 4
    return (vector){AT(0), AT(1), AT(2), AT(3)};
#else
    return (vector){AT(0), AT(1)};
#endif
#undef AT
}

/* Add up the slice whose entries lie from `at` to `end`. */
INLINE void NAME(slice)(SlicedRows a, ptrdiff_t at, ptrdiff_t end, int is_consecutive,
                        const REAL *x, vector *real, vector *imaginary)
{
    const int parts = 1 + a.is_complex;
    for (; at < end; at += LANES) {
        const REAL *values = (const REAL *)a.values + parts * at;
        EACH(line, parts * LANES * REAL_BYTES / 64) READ_SOON(values, 2048 + 64 * line);
        READ_SOON(a.columns, (a.narrow ? 2 : 4) * at + 768);
        EACH(k, LANES / WIDTH) {
            const vector u = load(values + k * WIDTH, WIDTH);
            const vector s = gather(x, a, at, k * WIDTH, is_consecutive);
            if (a.is_complex) {
                const vector v = load(values + LANES + k * WIDTH, WIDTH);
                const vector t = gather(x + 1, a, at, k * WIDTH, is_consecutive);
                real[k] += u * s - v * t;
                imaginary[k] += u * t + v * s;
            } else {
                real[k] += u * s;
            }
        }
    }
}

INLINE void NAME(slices_of)(SlicedRows a, int narrow, int is_complex, const REAL *x, REAL *out)
{
    const int parts = 1 + is_complex;
    ptrdiff_t at = 0;
    a.narrow = narrow, a.is_complex = is_complex;
    x += parts * a.base;
    __asm__("" : "+r"(x)); /* or GCC adds the base to every index instead */
    for (int row = 0; row < a.row_count;) {
        const int length = *a.lengths++;
        const ptrdiff_t end = at + LANES * (ptrdiff_t)(length < 0 ? -length : length % CONSECUTIVE);
        vector real[LANES / WIDTH] = {0}, imaginary[LANES / WIDTH] = {0};
        if (length >= CONSECUTIVE) NAME(slice)(a, at, end, 1, x, real, imaginary);
        else NAME(slice)(a, at, end, 0, x, real, imaginary);
        at = end;
        REAL sums[2][LANES];
        EACH(k, LANES / WIDTH) {
            store(sums[0] + k * WIDTH, real[k], WIDTH);
            if (is_complex) store(sums[1] + k * WIDTH, imaginary[k], WIDTH);
        }
        if (__builtin_expect(length < 0, 0)) { /* one long row fills all the lanes */
            EACH(part, parts) {
                for (int half = LANES / 2; half > 0; half /= 2)
                    for (int k = 0; k < half; k++) sums[part][k] += sums[part][k + half];
                out[parts * a.rows[row] + part] = sums[part][0];
            }
            row++;
            continue;
        }
        /* Lanes past the last row repeat the slice's first: written first, they are overwritten. */
        UNROLLED for (int lane = LANES - 1; lane >= 0; lane--)
            EACH(part, parts) out[parts * a.rows[row + lane] + part] = sums[part][lane];
        row += LANES;
    }
}

static void NAME(slices)(const SlicedRows *a, const void *x, void *out)
{
    if (a->is_complex && a->narrow) NAME(slices_of)(*a, 1, 1, x, out);
    else if (a->is_complex) NAME(slices_of)(*a, 0, 1, x, out);
    else if (a->narrow) NAME(slices_of)(*a, 1, 0, x, out);
    else NAME(slices_of)(*a, 0, 0, x, out);
}

#endif
