/* Substitution with one real right-hand side. Both sweeps read L in the order of its memory. */
#define STRIP_DOUBLES (STRIP / DOUBLES)
#define AHEAD 2048 /* bytes between an entry's prefetch and its use */

/* A strip's entries as doubles. */
INLINE doubles NAME(widened)(const REAL *from)
{
#if REAL_BYTES == 4 && VECTOR_BYTES == 64
    return _mm512_cvtps_pd(_mm256_load_ps(from));
#elif REAL_BYTES == 4 && VECTOR_BYTES == 32
    return _mm256_cvtps_pd(_mm_load_ps(from));
#elif REAL_BYTES == 4 && defined(USE_NEON)
    return vcvt_f64_f32(vld1_f32(from));
#else
    doubles result;
    EACH(lane, DOUBLES) result[lane] = from[lane];
    return result;
#endif
}

static void NAME(forward_vector)(const Panel *panel, const Substitution *s)
{
    const int width = panel->width, own = panel->rows[0];
    const REAL *strip = panel->values;
    double *y = s->x + own;
    for (int top = 0; top < panel->height; top += STRIP, strip += width * STRIP) {
        /* Two sums, for the odd and the even columns, halve the chain of additions. */
        doubles sums[2][STRIP_DOUBLES] = {0};
        const int known = MIN(top, width), last = MIN(top + STRIP, panel->height);
        int j = 0;
        for (; j + 1 < known; j += 2)
            EACH(odd, 2) {
                const REAL *column = strip + (j + odd) * STRIP;
                __builtin_prefetch((const char *)column + AHEAD);
                EACH(v, STRIP_DOUBLES)
                    sums[odd][v] += NAME(widened)(column + v * DOUBLES) * y[j + odd];
            }
        doubles *sum = (doubles *)s->local;
        EACH(v, STRIP_DOUBLES) sum[v] = sums[0][v] + sums[1][v];
        /* On the diagonal each row waits for the one before, and scalars have the shorter wait. */
        for (int row = top; row < MIN(last, width); row++) {
            double rest = y[row] - s->local[row - top];
            for (int k = top; k < row; k++) rest -= strip[k * STRIP + row - top] * y[k];
            y[row] = rest * s->reciprocals[own + row];
        }
        for (; j < width && width < last; j++) {
            __builtin_prefetch((const char *)(strip + j * STRIP) + AHEAD);
            EACH(v, STRIP_DOUBLES)
                sums[0][v] += NAME(widened)(strip + j * STRIP + v * DOUBLES) * y[j];
        }
        EACH(v, STRIP_DOUBLES) sum[v] = sums[0][v] + sums[1][v];
        for (int row = top < width ? width : top; row < last; row++) {
            const int32_t i = panel->rows[row];
            s->x[i < s->end ? i : s->slots[i]] -= s->local[row - top];
        }
    }
}

static void NAME(backward_vector)(const Panel *panel, const Substitution *s)
{
    const int width = panel->width, own = panel->rows[0];
    double *y = s->x + own, *x = s->local;
    doubles *sums = s->scratch; /* for each column, its products with x, lane by lane */
    int top = (panel->height - 1) / STRIP * STRIP;
    for (int row = width; row < panel->height; row++) x[row] = s->x[panel->rows[row]];
    EACH(row, STRIP) x[panel->height + row] = 0;
    for (int j = 0; j < width; j++) sums[j] = (doubles){0};
    for (; top >= 0; top -= STRIP) {
        const REAL *strip = (const REAL *)panel->values + (ptrdiff_t)top * width;
        const int last = MIN(top + STRIP, panel->height);
        int j = MIN(top + STRIP, width) - 1;
        for (; j >= top; j--) {
            const REAL *column = strip + j * STRIP;
            __builtin_prefetch((const char *)column - AHEAD);
            double lanes[DOUBLES];
            memcpy(lanes, sums + j, sizeof(lanes));
            EACH(step, __builtin_ctz(DOUBLES))
                EACH(lane, DOUBLES / 2 >> step) lanes[lane] += lanes[lane + (DOUBLES / 2 >> step)];
            double rest = y[j] - lanes[0];
            for (int row = last - 1; row > j; row--) rest -= column[row - top] * x[row];
            y[j] = x[j] = rest * s->reciprocals[own + j];
        }
        if (j < 0) break;
        doubles known[STRIP_DOUBLES];
        EACH(v, STRIP_DOUBLES) known[v] = ((const doubles *)(x + top))[v];
        for (; j >= 0; j--) {
            __builtin_prefetch((const char *)(strip + j * STRIP) - AHEAD);
            doubles sum = sums[j];
            EACH(v, STRIP_DOUBLES) sum += NAME(widened)(strip + j * STRIP + v * DOUBLES) * known[v];
            sums[j] = sum;
        }
    }
}
