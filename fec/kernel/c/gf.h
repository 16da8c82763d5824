/* GF(2^8) with the polynomial 0x11B, and the one loop that every CPU path implements. */
#ifndef MIDASLINK_GF_H
#define MIDASLINK_GF_H

#include <stddef.h>
#include <stdint.h>

#define GF_ALIGN 32 /* every length given to a path is a multiple of this */
#define GF_ROWS 3   /* the most output rows of one call */

#if defined(__GNUC__) && defined(__x86_64__)
#define GF_X86 1
#elif defined(__GNUC__) && defined(__aarch64__)
#define GF_ARM 1
#endif

/* out[r] += sum over i of factors[i * GF_ROWS + r] * in[i]. No output may overlap an input. */
typedef void gf_dot_fn(uint8_t *const *out, int rows, const uint8_t *const *in,
                       const uint8_t *factors, size_t inputs, size_t length);

gf_dot_fn gf_dot_portable, gf_dot_avx2, gf_dot_gfni, gf_dot_neon;

typedef struct {
    const char *name;
    gf_dot_fn *dot;
} GfPath;

extern gf_dot_fn *gf_dot;          /* the path in force */
extern GfPath gf_paths[];          /* what this CPU runs, fastest first; ends with a NULL name */
extern uint8_t gf_mul[256][256];
extern uint8_t gf_inv[256];
extern uint8_t gf_nibbles[256][32]; /* c * x, then c * (x << 4), for x below 16 */

void gf_init(void);

static inline size_t gf_round_up(size_t length) {
    return (length + GF_ALIGN - 1) / GF_ALIGN * GF_ALIGN;
}

#endif
