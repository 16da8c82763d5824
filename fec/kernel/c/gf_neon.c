/* NEON: a product is the sum of two table look-ups, one for each nibble. */
#include "gf.h"

#ifdef GF_ARM
#include <arm_neon.h>

#define DOT gf_dot_neon
#define TARGET
#define load vld1q_u8
#define store vst1q_u8

typedef uint8x16_t Vector;
typedef struct {
    Vector low, high;
} Factor, Operand;

static inline Factor factor_of(uint8_t c) {
    return (Factor){load(gf_nibbles[c]), load(gf_nibbles[c] + 16)};
}

static inline Operand operand_of(Vector x) {
    return (Operand){vandq_u8(x, vdupq_n_u8(0x0F)), vshrq_n_u8(x, 4)};
}

static inline Vector add_product(Vector sum, Factor c, Operand x) {
    return veorq_u8(sum, veorq_u8(vqtbl1q_u8(c.low, x.low), vqtbl1q_u8(c.high, x.high)));
}

#include "gf_tiles.h"
#endif
