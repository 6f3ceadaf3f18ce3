/* The table of loops for one precision, REAL. NAME keeps the two precisions' names apart. */
#include "vectors.h"

#include "steps.h"

#include "blocks.h"
#include "csr.h"
#include "diagonals.h"
#include "row_sums.h"
#include "slices.h"

static const SimdTable NAME(table) = {
    .dot = NAME(dot),
    .combine = NAME(combine),
    .weigh = NAME(weigh),
    .descend = NAME(descend),
    .align = NAME(align),
    .advance = NAME(advance),
    .renew = NAME(renew),
    .look_ahead = NAME(look_ahead),
    .largest = NAME(largest),
    .csr_block = NAME(csr_block),
    .diagonals = NAME(diagonals),
    .slices = NAME(slices),
    .symmetric_blocks = NAME(symmetric_blocks),
    .sweep_diagonals = NAME(sweep_diagonals),
    .row_sums = NAME(row_sums),
};

#undef REAL
#undef REAL_BYTES
#undef REAL_BITS
#undef NAME
