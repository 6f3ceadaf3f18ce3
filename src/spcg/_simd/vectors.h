/* The processor's vector of REAL, and the few operations that C's operators do not give. */
#define vector NAME(vector)
#define vector_bits NAME(vector_bits)
#define load NAME(load)
#define store NAME(store)
#define broadcast NAME(broadcast)
#define add_where NAME(add_where)
#define WIDTH (VECTOR_BYTES / REAL_BYTES)
#define EACH(k, count) UNROLLED for (int k = 0; k < (count); k++)

typedef REAL vector __attribute__((vector_size(VECTOR_BYTES)));
typedef REAL_BITS vector_bits __attribute__((vector_size(VECTOR_BYTES)));

/* The first `live` lanes from memory, and zeros after them. */
INLINE vector load(const REAL *from, ptrdiff_t live)
{
    vector v = {0};
    memcpy(&v, from, live * sizeof(REAL));
    return v;
}

INLINE void store(REAL *to, vector v, ptrdiff_t live) { memcpy(to, &v, live * sizeof(REAL)); }

INLINE vector broadcast(REAL value) { return value - (vector){0}; }

/* sum + term in the lanes whose bit is set, counting from bit `first` of the mask. */
INLINE vector add_where(vector sum, vector term, uint32_t mask, int first)
{
#if VECTOR_BYTES == 64 && REAL_BYTES == 8
    return _mm512_mask_add_pd(sum, mask >> first, sum, term);
#elif VECTOR_BYTES == 64
    return _mm512_mask_add_ps(sum, mask >> first, sum, term);
#elif defined(USE_NEON) && REAL_BYTES == 8
    /* The mask is shifted, not the bits, so that one constant serves all the vectors of a group. */
    const uint64x2_t live = vtstq_u64(vdupq_n_u64(mask) >> first, (uint64x2_t){1, 2});
    return sum + (vector)((uint64x2_t)term & live);
#elif defined(USE_NEON)
    const uint32x4_t live = vtstq_u32(vdupq_n_u32(mask) >> first, (uint32x4_t){1, 2, 4, 8});
    return sum + (vector)((uint32x4_t)term & live);
#else
    /* Compared as 32-bit words, which every vector unit can do. */
    typedef uint32_t words __attribute__((vector_size(VECTOR_BYTES)));
    words bit;
    EACH(word, VECTOR_BYTES / 4) bit[word] = 1u << (first + word * 4 / REAL_BYTES);
    return sum + (vector)((vector_bits)term & (vector_bits)((bit & mask) == bit));
#endif
}
