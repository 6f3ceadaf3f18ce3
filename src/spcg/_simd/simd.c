/* Compiled once for each instruction set, with TABLES naming the result. */
#include "simd.h"

#include <math.h>
#include <string.h>

#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#elif defined(__AVX2__)
#define VECTOR_BYTES 32
#else
#define VECTOR_BYTES 16
#endif

#if VECTOR_BYTES > 16
#include <immintrin.h>
#elif defined(USE_NEON)
#include <arm_neon.h>
#endif

#define INLINE static inline __attribute__((always_inline))
#define READ_SOON(from, bytes) __builtin_prefetch((const char *)(from) + (bytes), 0, 3)
#define READ_AHEAD(from, bytes) __builtin_prefetch((const char *)(from) + (bytes), 0, 2)
#define UNROLLED _Pragma("GCC unroll 16")

#define REAL float
#define REAL_BYTES 4
#define REAL_BITS int32_t
#define NAME(name) name##_float
#include "table.h"

#define REAL double
#define REAL_BYTES 8
#define REAL_BITS int64_t
#define NAME(name) name##_double
#include "table.h"

const SimdTable *const TABLES[] = {&table_float, &table_double};
