/* The terms of Aᵀ(Ax − b) from the rows of a real A.
 *
 * slots[2j] holds x[j] and slots[2j + 1] the sum for column j, so an entry touches one cache line.
 * To save instructions, entries go in pairs, and each short length of row has its own unrolled
 * copy, which keeps the row in registers between the product and the update. */
#include <stddef.h>
#include <stdint.h>

enum { LONGEST_UNROLLED = 16, ENTRIES_AHEAD = 512 };

typedef double Pair __attribute__((vector_size(16), aligned(8), may_alias));

/* A's entries from some place on. `is_wide` is a constant wherever these functions are inlined. */
typedef struct {
    const double *values;
    const char *indices;
    int is_wide;
} Entries;

#define INLINE static inline __attribute__((always_inline))

INLINE ptrdiff_t index_at(const void *array, int is_wide, ptrdiff_t at)
{
    return is_wide ? ((const int64_t *)array)[at] : ((const uint32_t *)array)[at];
}

INLINE Entries skip(Entries entries, ptrdiff_t count)
{
    entries.values += count, entries.indices += count * (entries.is_wide ? 8 : 4);
    return entries;
}

INLINE ptrdiff_t slot_of(Entries row, ptrdiff_t k)
{
    ptrdiff_t slot = 2 * index_at(row.indices, row.is_wide, k);
    __asm__("" : "+r"(slot)); /* or GCC spends a second instruction on forming the address */
    return slot;
}

INLINE void prefetch(Entries entries, int count)
{
    entries = skip(entries, ENTRIES_AHEAD);
    for (int k = 0; k < count; k += 8) __builtin_prefetch(entries.values + k, 0, 2);
    __builtin_prefetch(entries.indices, 0, 2);
    if (entries.is_wide && count > 8) __builtin_prefetch(entries.indices + 64, 0, 2);
}

/* Add a row's term to the sums. From b's entry, return that of Ax − b. */
INLINE double add_short_row(Entries row, int length, double b, double *slots)
{
    Pair pairs[LONGEST_UNROLLED / 2], sums = {-0.0, -0.0};
    ptrdiff_t at[LONGEST_UNROLLED];
    const int last = length - 1;
    prefetch(row, length);
#pragma GCC unroll 16
    for (int k = 0; k < length; k++) at[k] = slot_of(row, k);
#pragma GCC unroll 8
    for (int k = 0; k < last; k += 2) {
        pairs[k / 2] = *(const Pair *)(row.values + k);
        sums += pairs[k / 2] * (Pair){slots[at[k]], slots[at[k + 1]]};
    }
    const double odd = length % 2 ? row.values[last] * slots[at[last]] : -0.0;
    const double misfit = (sums[0] + sums[1]) + (odd - b);
#pragma GCC unroll 8
    for (int k = 0; k < last; k += 2) {
        const Pair terms = pairs[k / 2] * misfit;
        slots[at[k] + 1] += terms[0];
        slots[at[k + 1] + 1] += terms[1];
    }
    if (length % 2) slots[at[last] + 1] += row.values[last] * misfit;
    return misfit;
}

/* The same for a row of any length, four entries at a time. */
INLINE double add_long_row(Entries row, ptrdiff_t length, double b, double *slots)
{
    const ptrdiff_t whole = length & -4;
    double misfit = -b;
    Pair sums[2] = {{0, 0}, {0, 0}};
    for (ptrdiff_t k = 0; k < whole; k += 4)
        for (int l = 0; l < 4; l += 2)
            sums[l / 2] += *(const Pair *)(row.values + k + l) *
                           (Pair){slots[slot_of(row, k + l)], slots[slot_of(row, k + l + 1)]};
    for (ptrdiff_t k = whole; k < length; k++) misfit += row.values[k] * slots[slot_of(row, k)];
    sums[0] += sums[1];
    misfit += sums[0][0] + sums[0][1];
    for (ptrdiff_t k = 0; k < whole; k += 4) {
        prefetch(skip(row, k), 4);
        for (int l = 0; l < 4; l++) slots[slot_of(row, k + l) + 1] += row.values[k + l] * misfit;
    }
    for (ptrdiff_t k = whole; k < length; k++) slots[slot_of(row, k) + 1] += row.values[k] * misfit;
    return misfit;
}

INLINE double add_rows(Entries all, const void *indptr, ptrdiff_t i, ptrdiff_t last,
                       const double *b, double *slots)
{
#define LENGTH (index_at(indptr, all.is_wide, i + 1) - index_at(indptr, all.is_wide, i))
#define ADD_WHILE_LENGTH_IS(length, add_row)                             \
    do {                                                                 \
        const double misfit = add_row(row, length, b ? b[i] : 0, slots); \
        square += misfit * misfit, row = skip(row, length);              \
    } while (++i < last && LENGTH == length)
#define CASE(k) case k: ADD_WHILE_LENGTH_IS(k, add_short_row); break;
    Entries row = skip(all, index_at(indptr, all.is_wide, i));
    double square = 0;
    while (i < last) {
        const ptrdiff_t length = LENGTH;
        switch (length) {
            CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) CASE(6) CASE(7) CASE(8)
            CASE(9) CASE(10) CASE(11) CASE(12) CASE(13) CASE(14) CASE(15) CASE(16)
        default: ADD_WHILE_LENGTH_IS(length, add_long_row);
        }
    }
    return square;
}

/* Add the terms of rows `first` to `last`, and return their share of ‖Ax − b‖². b may be NULL, as
 * it is in every step of CG. */
static double add_real_rows(const void *values, const void *indices, const void *indptr,
                            int is_wide, ptrdiff_t first, ptrdiff_t last, const void *b,
                            double *slots)
{
#define ADD(is_wide, b) add_rows((Entries){values, indices, is_wide}, indptr, first, last, b, slots)
    if (is_wide) return b ? ADD(1, b) : ADD(1, NULL);
    return b ? ADD(0, b) : ADD(0, NULL);
}
