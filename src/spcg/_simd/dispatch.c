/* Which tables of loops this processor can run. Compiled for the oldest one. */
#include "simd.h"

extern const SimdTable *const spcg_portable[], *const spcg_avx2[], *const spcg_avx512[],
    *const spcg_neon[];

const SimdTable *const *spcg_simd(int instruction_set)
{
#ifdef HAVE_AVX512
    if (instruction_set == AVX512 && __builtin_cpu_supports("avx512f")) return spcg_avx512;
#endif
#ifdef HAVE_AVX2
    if (instruction_set == AVX2 && __builtin_cpu_supports("avx2")) return spcg_avx2;
#endif
#ifdef HAVE_NEON
    if (instruction_set == NEON) return spcg_neon; /* which every AArch64 processor has */
#endif
    return instruction_set == PORTABLE ? spcg_portable : NULL;
}
