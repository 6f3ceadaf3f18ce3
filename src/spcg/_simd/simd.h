/* The innermost loops, as one table of functions for each precision and instruction set.
 *
 * A loop does one tile's share of a vector step or of a product. It knows nothing of threads, and
 * every instruction set performs the same roundings in the same order. */
#ifndef SPCG_SIMD_H
#define SPCG_SIMD_H

#include <stddef.h>
#include <stdint.h>

enum {
    TILE = 512, /* rows that are worked on, and summed, as a unit */
    LANES = 16, /* reals that advance together; also the widest block and the rows in a slice */
    GROUP = 32, /* rows that one word of a uniform diagonal's mask covers */
    CONSECUTIVE = 1 << 30 /* added to the length of a slice whose lanes read consecutive columns */
};

/* Where a tile's partial sums go; each slot holds one sum for each real in a row. */
enum { PQ, RR, RZ, ZQ, QQ, SLOTS };

/* The operands of a vector step. A vector has `span` reals a row, and real i takes the
 * coefficients of lane i % LANES: so one loop serves real, complex and block vectors. */
typedef struct {
    void *x, *r, *z, *p, *q;
    const void *diagonal; /* D, one real a row, or NULL for the identity */
    double alpha[LANES], beta[LANES];
    int span;
} Step;

typedef void (*VectorLoop)(const Step *, ptrdiff_t first, ptrdiff_t last, double *sums);

typedef struct {
    const void *values, *indices, *indptr;
    int wide_indices, is_complex;
} CsrRows;

/* A diagonal whose entries all equal `value`, or are absent: a bit for each row says which.
 * Neighbours in a list that have the same value share one multiplication. */
typedef struct {
    ptrdiff_t offset;
    double value;
} UniformDiagonal;

typedef struct {
    ptrdiff_t offset;
    const void *values; /* by row, padded with zeros to a whole GROUP */
} VaryingDiagonal;

typedef struct {
    ptrdiff_t size, reach; /* no offset is larger than `reach` */
    int uniform_count, varying_count;
    const UniformDiagonal *uniform;
    const VaryingDiagonal *varying;
    const uint32_t *masks; /* [group][uniform diagonal] */
} DiagonalRows;

/* One tile's rows, longest first, in slices of LANES rows that are stored column by column. */
typedef struct {
    const void *values;      /* complex: LANES real parts, then LANES imaginary parts */
    const void *columns;     /* uint16 offsets from `base` if narrow, else int32 */
    const uint16_t *rows;    /* the row within the tile that each lane computes */
    const int32_t *lengths;  /* of each slice */
    ptrdiff_t base;
    int row_count, narrow, is_complex;
} SlicedRows;

/* A row of square blocks for each node. A block has its values, by rows, and a first column. */
typedef struct {
    const void *values; /* followed by one spare real */
    const int32_t *columns;
    const int64_t *starts; /* of each node's blocks */
} BlockRows;

/* Sums over a row: of its real parts, and of those on the diagonal; of the magnitudes of all other
 * parts, and of the real ones left of the diagonal; and of its imaginary parts. */
typedef struct {
    double total, diagonal, sizes, lower, imaginary;
} RowSums;

/* Renew one whole tile of real vectors while multiplying, and looking ahead on, an earlier one:
 * then the arithmetic of the product hides the wait for memory. `sums` is that of tile 0. */
typedef struct {
    const Step *step;
    ptrdiff_t renewed, multiplied;
    double *sums;
} Sweep;

typedef struct {
    VectorLoop dot;        /* PQ = p·q */
    VectorLoop combine;    /* x = αp + βq */
    VectorLoop weigh;      /* z = Dr */
    VectorLoop descend;    /* r -= αq;  RR = r·r,  RZ = r·Dr */
    VectorLoop align;      /* RZ = r·z,  ZQ = z·q */
    VectorLoop advance;    /* x += αp;  p = Dz + βp */
    VectorLoop renew;      /* descend, then advance with z = r */
    VectorLoop look_ahead; /* PQ = p·q,  ZQ = Dr·q,  QQ = q·Dq */
    VectorLoop largest;    /* the first sum = max |p|, or NaN if there is one */

    /* Products; `out` is the place of row `first`. */
    void (*csr_block)(const CsrRows *, ptrdiff_t first, ptrdiff_t last, int span, const void *x,
                      void *out);
    void (*diagonals)(const DiagonalRows *, ptrdiff_t first, ptrdiff_t last, const void *x,
                      void *out);
    void (*slices)(const SlicedRows *, const void *x, void *out);

    /* Rows first to last of y = Ax, in nodes, for a symmetric A. `lower` ends each row with its
     * diagonal block. `beyond` has the transposes of the rows' blocks in columns from `last` on. */
    void (*symmetric_blocks)(const BlockRows *lower, const BlockRows *beyond, ptrdiff_t first,
                             ptrdiff_t last, int size, const void *x, void *y);

    /* With the bits that `renew`, `diagonals` and `look_ahead` give; or zero, to decline a tile. */
    int (*sweep_diagonals)(const DiagonalRows *, const Sweep *);

    /* It returns these rows' share of a sum of the entries of A − Aᴴ, with weights below 1. */
    double (*row_sums)(const CsrRows *, ptrdiff_t first, ptrdiff_t last, RowSums *);
} SimdTable;

/* An instruction set's tables for float and for double; NULL if this build or processor lacks it. */
enum { PORTABLE, AVX2, AVX512, NEON };
const SimdTable *const *spcg_simd(int instruction_set);

#endif
