/* Compiled once for each instruction set, with TABLES naming the result. */
#include "dense.h"

#include <math.h>
#include <string.h>

/* A tile of a product, TILE_STRIPS strips by TILE_COLUMNS columns, fills three quarters of the
 * vector registers. A block substitution keeps ACCUMULATORS vectors in them. */
#if defined(__AVX512F__)
#define VECTOR_BYTES 64
#define TILE_STRIPS 3
#define TILE_COLUMNS 8
#define ACCUMULATORS 16
#elif defined(__AVX2__)
#define VECTOR_BYTES 32
#define TILE_STRIPS 1
#define TILE_COLUMNS 6
#define ACCUMULATORS 8
#elif defined(USE_NEON)
#define VECTOR_BYTES 16
#define TILE_STRIPS 1
#define TILE_COLUMNS 6
#define ACCUMULATORS 16
#else
#define VECTOR_BYTES 16
#define TILE_STRIPS 1
#define TILE_COLUMNS 2
#define ACCUMULATORS 8
#endif

#if VECTOR_BYTES > 16
#include <immintrin.h>
#elif defined(USE_NEON)
#include <arm_neon.h>
#endif

#define INLINE static inline __attribute__((always_inline))
#define EACH(k, count) _Pragma("GCC unroll 16") for (int k = 0; k < (count); k++)
#define MIN(a, b) ((a) < (b) ? (a) : (b))

#define STRIP (STRIP_BYTES / REAL_BYTES)           /* rows in a strip */
#define WIDTH (VECTOR_BYTES / REAL_BYTES)          /* rows in a vector */
#define STRIP_VECTORS (STRIP_BYTES / VECTOR_BYTES) /* vectors in a column of a strip */
#define TILE_ROWS (TILE_STRIPS * STRIP)

/* Vectors of doubles, at any address. */
#define DOUBLES (VECTOR_BYTES / 8)
typedef double doubles __attribute__((vector_size(VECTOR_BYTES), aligned(8), may_alias));
typedef double pair __attribute__((vector_size(16), aligned(8), may_alias));

#define REAL float
#define REAL_BYTES 4
#define NAME(name) name##_float
#include "table.h"

#define REAL double
#define REAL_BYTES 8
#define NAME(name) name##_double
#include "table.h"

const DenseKernels *const TABLES[] = {&table_float, &table_double};
