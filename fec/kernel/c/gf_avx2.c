/* AVX2: a product is the sum of two table look-ups, one for each nibble. */
#include "gf.h"

#ifdef GF_X86
#include <immintrin.h>

#define DOT gf_dot_avx2
#define TARGET __attribute__((target("avx2")))
#define load(from) _mm256_loadu_si256((const Vector *)(from))
#define store(to, vector) _mm256_storeu_si256((Vector *)(to), vector)

typedef __m256i Vector;
typedef struct {
    Vector low, high;
} Factor, Operand;

TARGET static inline Factor factor_of(uint8_t c) {
    const __m128i *tables = (const __m128i *)gf_nibbles[c];
    return (Factor){_mm256_broadcastsi128_si256(_mm_loadu_si128(tables)),
                    _mm256_broadcastsi128_si256(_mm_loadu_si128(tables + 1))};
}

TARGET static inline Operand operand_of(Vector x) {
    Vector mask = _mm256_set1_epi8(0x0F);
    return (Operand){x & mask, _mm256_srli_epi64(x, 4) & mask};
}

TARGET static inline Vector add_product(Vector sum, Factor c, Operand x) {
    return sum ^ _mm256_shuffle_epi8(c.low, x.low) ^ _mm256_shuffle_epi8(c.high, x.high);
}

#include "gf_tiles.h"
#endif
