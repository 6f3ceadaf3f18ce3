/* The sums of each row that `RowStatistics` needs: in double precision, four entries at a time. */
#ifndef QUAD_TYPES
#define QUAD_TYPES
/* Four doubles, in vectors that the processor has, and a mask for each of those. */
#define QUAD_WIDTH (VECTOR_BYTES > 16 ? 4 : 2)
#define QUAD_PARTS (4 / QUAD_WIDTH)
typedef double quad_part __attribute__((vector_size(8 * QUAD_WIDTH)));
typedef int64_t quad_mask __attribute__((vector_size(8 * QUAD_WIDTH)));
typedef int32_t quad_ints __attribute__((vector_size(4 * QUAD_WIDTH)));
typedef uint32_t quad_words __attribute__((vector_size(4 * QUAD_WIDTH)));
#define WHERE(mask, part) ((quad_part)((quad_mask)(part) & (mask)))
#define MAGNITUDE(part) WHERE(INT64_MAX, part)

INLINE double quad_sum(const quad_part *parts)
{
#define LANE_OF(i) parts[(i) / QUAD_WIDTH][(i) % QUAD_WIDTH]
    return (LANE_OF(0) + LANE_OF(2)) + (LANE_OF(1) + LANE_OF(3));
}
#endif

/* It reads up to three entries past the row and ignores them, unless the row `is_last`. */
INLINE void NAME(row_sums_of)(CsrRows a, ptrdiff_t row, int is_last, RowSums *out, quad_part *skew)
{
    static const int64_t LIVE[8] = {-1, -1, -1, -1};
    const int parts = 1 + a.is_complex;
    const ptrdiff_t end = index_at(a.indptr, row + 1, a.wide_indices);
    const uint32_t offset = 0x2545F491, key = ((uint32_t)row + offset) * 0x9E3779B9;
    quad_part total[QUAD_PARTS] = {0}, diagonal[QUAD_PARTS] = {0}, imaginary[QUAD_PARTS] = {0};
    quad_part sizes[QUAD_PARTS] = {0}, lower[QUAD_PARTS] = {0};
    for (ptrdiff_t at = index_at(a.indptr, row, a.wide_indices); at < end; at += 4) {
        const REAL *values = (const REAL *)a.values + parts * at;
        READ_SOON(values, 2048);
        READ_SOON(a.indices, (a.wide_indices ? 8 : 4) * at + 1024);
        EACH(k, QUAD_PARTS) {
            quad_part u, v = {0};
            quad_mask live, column;
            quad_words key_of_column;
            memcpy(&live, LIVE + 4 - (end - at < 4 ? end - at : 4) + k * QUAD_WIDTH, sizeof live);
            EACH(lane, QUAD_WIDTH) {
                const int i = is_last && !live[lane] ? 0 : k * QUAD_WIDTH + lane;
                u[lane] = values[parts * i];
                if (a.is_complex) v[lane] = values[2 * i + 1];
                key_of_column[lane] = index_at(a.indices, at + i, a.wide_indices);
                if (a.wide_indices) column[lane] = index_at(a.indices, at + i, 1);
            }
            const quad_part j = a.wide_indices
                                    ? __builtin_convertvector(column, quad_part)
                                    : __builtin_convertvector((quad_ints)key_of_column, quad_part);
            /* As if random, but the same for (j, i). */
            const quad_ints hash = (quad_ints)(key * (key_of_column + offset));
            const quad_part weight = __builtin_convertvector(hash, quad_part);
            const quad_mask is_diagonal = j == (double)row, is_lower = j < (double)row;
            u = WHERE(live, u), v = WHERE(live, v);
            const quad_part beside = WHERE(~is_diagonal, u), size = MAGNITUDE(beside);
            total[k] += u;
            diagonal[k] += WHERE(is_diagonal, u);
            sizes[k] += size;
            lower[k] += WHERE(is_lower, size);
            skew[k] += weight * (quad_part)((quad_mask)beside ^ (is_lower & INT64_MIN));
            if (a.is_complex) {
                imaginary[k] += v;
                sizes[k] += MAGNITUDE(v);
                skew[k] += 0.7 * weight * v;
            }
        }
    }
    *out = (RowSums){
        quad_sum(total), quad_sum(diagonal), quad_sum(sizes), quad_sum(lower), quad_sum(imaginary),
    };
}

INLINE double NAME(all_row_sums)(CsrRows a, ptrdiff_t first, ptrdiff_t last, int wide,
                                 int is_complex, RowSums *out)
{
    quad_part skew[QUAD_PARTS] = {0};
    a.wide_indices = wide, a.is_complex = is_complex;
    const ptrdiff_t stored = index_at(a.indptr, last, wide);
    ptrdiff_t row = first;
    for (; row < last && index_at(a.indptr, row + 1, wide) + 3 <= stored; row++)
        NAME(row_sums_of)(a, row, 0, out++, skew);
    for (; row < last; row++) NAME(row_sums_of)(a, row, 1, out++, skew);
    return quad_sum(skew) / 0x1p31;
}

static double NAME(row_sums)(const CsrRows *a, ptrdiff_t first, ptrdiff_t last, RowSums *out)
{
    if (a->is_complex) return NAME(all_row_sums)(*a, first, last, a->wide_indices, 1, out);
    if (a->wide_indices) return NAME(all_row_sums)(*a, first, last, 1, 0, out);
    return NAME(all_row_sums)(*a, first, last, 0, 0, out);
}
