/* Subtracting one panel's contribution from a later one, which has more rows. */
#define Segment NAME(Segment)

/* Consecutive rows of a tile, from `first` on, that belong in one vector of the target: the one at
 * `offset` in its first column, in the lanes whose bit is set. */
typedef struct {
    ptrdiff_t offset;
    unsigned first, lanes;
} Segment;

INLINE void NAME(subtract_segment)(const Tile *tile, Segment segment, REAL *target,
                                   const int32_t *column_offsets, int columns)
{
    const REAL *from = (const REAL *)tile + segment.first;
    target += segment.offset;
#if VECTOR_BYTES == 32
    /* Each 32-bit word takes the word whose number is the count of the live words before it. */
    const __m256i before = REAL_BYTES == 4 ? _mm256_setr_epi32(0, 1, 3, 7, 15, 31, 63, 127)
                                           : _mm256_setr_epi32(0, 0, 1, 1, 3, 3, 7, 7);
    const __m256i lanes = _mm256_set1_epi32(segment.lanes), nibble = _mm256_set1_epi32(15);
    const __m256i bit = _mm256_add_epi32(before, _mm256_set1_epi32(1));
    const __m256i live = _mm256_cmpeq_epi32(lanes & bit, bit), earlier = lanes & before;
    const __m256i ones = _mm256_broadcastsi128_si256(
        _mm_setr_epi8(0, 1, 1, 2, 1, 2, 2, 3, 1, 2, 2, 3, 2, 3, 3, 4));
    __m256i words = _mm256_add_epi32(_mm256_shuffle_epi8(ones, earlier & nibble),
                                     _mm256_shuffle_epi8(ones, _mm256_srli_epi32(earlier, 4)));
    if (REAL_BYTES == 8) words = _mm256_slli_epi32(words, 1) | _mm256_set1_epi64x(1LL << 32);
#elif defined(USE_NEON)
    /* The same by bytes. A table lookup gives zero for a number that is out of range. */
    const uint8x16_t byte = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    const uint8x16_t bit = 1 << byte / REAL_BYTES, lanes = vdupq_n_u8(segment.lanes);
    const uint8x16_t bytes =
        (vcntq_u8(lanes & (bit - 1)) * REAL_BYTES + byte % REAL_BYTES) | ~vtstq_u8(lanes, bit);
#endif
    for (int j = 0; j < columns; j++, from += TILE_ROWS) {
        vector *to = (vector *)(target + column_offsets[j]);
#if VECTOR_BYTES == 64 && REAL_BYTES == 8
        *to -= _mm512_maskz_expand_pd(segment.lanes, _mm512_loadu_pd(from));
#elif VECTOR_BYTES == 64
        *to -= _mm512_maskz_expand_ps(segment.lanes, _mm512_loadu_ps(from));
#elif VECTOR_BYTES == 32
        const __m256i packed = _mm256_loadu_si256((const __m256i *)from);
        *to -= (vector)(_mm256_permutevar8x32_epi32(packed, words) & live);
#elif defined(USE_NEON)
        *to -= (vector)vqtbl1q_u8(vld1q_u8((const uint8_t *)from), bytes);
#else
        const REAL *next = from;
        EACH(lane, WIDTH) if (segment.lanes >> lane & 1) (*to)[lane] -= *next++;
#endif
    }
}

/* The segments of the source's rows from `first` to `last`, in a tile that starts at row `top`. */
INLINE int NAME(find_segments)(Segment *segments, const Panel *source, int top, int first, int last,
                               const Panel *target, const int32_t *places)
{
    const ptrdiff_t size = NAME(strip_size)(target);
    unsigned vectors[TILE_ROWS + 1], ends[TILE_ROWS + 1], lanes[TILE_ROWS + 1];
    unsigned previous = -1, live = 0;
    int count = 0;
    ends[0] = first - top;
    for (int row = first; row < last; row++) { /* without a branch, which would be mispredicted */
        const unsigned place = places[source->rows[row]], is_new = place / WIDTH != previous;
        count += is_new;
        vectors[count] = previous = place / WIDTH;
        lanes[count] = live = (live & (is_new - 1)) | 1u << place % WIDTH;
        ends[count] = row + 1 - top;
    }
    for (int at = 0; at < count; at++) {
        const unsigned place = vectors[at + 1] * WIDTH;
        segments[at] = (Segment){place / STRIP * size + place % STRIP, ends[at], lanes[at + 1]};
    }
    return count;
}

static void NAME(update)(const Panel *source, int first, const Panel *target, const int32_t *places,
                         void *scratch)
{
    const int parts = source->parts, depth = source->width * parts, height = source->height;
    const ptrdiff_t size = NAME(strip_size)(source);
    const REAL *values = source->values;
    int32_t column_offsets[WIDEST_PANEL];
    int last = first, columns = 0;
    for (; last < height && source->rows[last] - target->rows[0] < target->width; last++)
        for (int part = 0; part < parts; part++)
            column_offsets[columns++] =
                ((source->rows[last] - target->rows[0]) * parts + part) * STRIP;
    if (parts == 2)
        for (int strip = first / STRIP; strip * STRIP < last; strip++)
            NAME(times_i)(values + strip * size, depth,
                          (REAL *)scratch + (strip - first / STRIP) * size);
    Rows b;
    NAME(point_at)(&b, source, first, last, scratch);

    Tile tile;
    Segment segments[TILE_ROWS];
    for (int top = first / STRIP * STRIP; top < height; top += TILE_ROWS) {
        const int bottom = MIN(top + TILE_ROWS, height),
                  strips = (bottom - top + STRIP - 1) / STRIP;
        const int count = NAME(find_segments)(segments, source, top, top < first ? first : top,
                                              bottom, target, places);
        const int needed =
            MIN(columns, (bottom - first) * parts); /* the rest is above the diagonal */
        const REAL *a = values + top / STRIP * size;
        for (int j = 0; j < needed; j += TILE_COLUMNS) {
            const int width = MIN(TILE_COLUMNS, needed - j);
            const int ahead = TILE_STRIPS + MIN(j / TILE_COLUMNS, TILE_STRIPS - 1);
            NAME(multiply)(&tile, a, size, strips, b.at + j, width, depth, a + ahead * size);
            for (int at = 0; at < count; at++)
                NAME(subtract_segment)(&tile, segments[at], target->values, column_offsets + j,
                                       width);
        }
    }
}
