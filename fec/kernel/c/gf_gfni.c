/* GFNI: the CPU multiplies in this very field. */
#include "gf.h"

#ifdef GF_X86
#include <immintrin.h>

#define DOT gf_dot_gfni
#define TARGET __attribute__((target("avx2,gfni")))
#define load(from) _mm256_loadu_si256((const Vector *)(from))
#define store(to, vector) _mm256_storeu_si256((Vector *)(to), vector)
#define factor_of(c) _mm256_set1_epi8((char)(c))
#define operand_of(x) (x)
#define add_product(sum, c, x) ((sum) ^ _mm256_gf2p8mul_epi8(c, x))

typedef __m256i Vector, Factor, Operand;

#include "gf_tiles.h"
#endif
