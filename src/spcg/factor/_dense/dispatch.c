/* Which table of dense kernels this processor can run. Compiled for the oldest one. */
#include "dense.h"

#include <string.h>

#ifdef __SSE2__
#include <xmmintrin.h>
#endif

extern const DenseKernels *const dense_portable[], *const dense_avx2[], *const dense_avx512[],
    *const dense_neon[];

const DenseKernels *const *spcg_dense_kernels(const char *instruction_set)
{
#ifdef HAVE_AVX512
    if (!strcmp(instruction_set, "avx512")) return dense_avx512;
#endif
#ifdef HAVE_AVX2
    if (!strcmp(instruction_set, "avx2") && __builtin_cpu_supports("fma")) return dense_avx2;
#endif
#ifdef HAVE_NEON
    if (!strcmp(instruction_set, "neon")) return dense_neon;
#endif
    return dense_portable;
}

#ifdef __SSE2__

enum { FLUSH_TO_ZERO = 0x8000, DENORMALS_ARE_ZERO = 0x40 };

unsigned spcg_flush_subnormals(void)
{
    const unsigned setting = _mm_getcsr();
    _mm_setcsr(setting | FLUSH_TO_ZERO | DENORMALS_ARE_ZERO);
    return setting;
}

void spcg_restore_subnormals(unsigned setting) { _mm_setcsr(setting); }

#else

unsigned spcg_flush_subnormals(void) { return 0; }
void spcg_restore_subnormals(unsigned setting) { (void)setting; }

#endif
