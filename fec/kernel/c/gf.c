/* The field's tables, the portable path, and the choice of a path at run time. */
#include "gf.h"

gf_dot_fn *gf_dot;
GfPath gf_paths[4];
uint8_t gf_mul[256][256];
uint8_t gf_inv[256];
uint8_t gf_nibbles[256][32];

void gf_dot_portable(uint8_t *const *out, int rows, const uint8_t *const *in,
                     const uint8_t *factors, size_t inputs, size_t length) {
    for (size_t i = 0; i < inputs; i++)
        for (int r = 0; r < rows; r++) {
            const uint8_t *times = gf_mul[factors[i * GF_ROWS + r]], *source = in[i];
            uint8_t *sum = out[r];
            if (times[1])
                for (size_t at = 0; at < length; at++) sum[at] ^= times[source[at]];
        }
}

static uint8_t multiply(unsigned a, unsigned b) {
    unsigned product = 0;
    for (; b; b >>= 1) {
        if (b & 1) product ^= a;
        a = (a << 1) ^ (a & 0x80 ? 0x11B : 0);
    }
    return (uint8_t)product;
}

void gf_init(void) {
    for (unsigned a = 0; a < 256; a++) {
        for (unsigned b = 0; b < 256; b++) {
            gf_mul[a][b] = multiply(a, b);
            if (gf_mul[a][b] == 1) gf_inv[a] = (uint8_t)b;
        }
        for (unsigned x = 0; x < 16; x++) {
            gf_nibbles[a][x] = gf_mul[a][x];
            gf_nibbles[a][16 + x] = gf_mul[a][x << 4];
        }
    }
    GfPath *path = gf_paths;
#ifdef GF_X86
    if (__builtin_cpu_supports("avx2")) {
        if (__builtin_cpu_supports("gfni")) *path++ = (GfPath){"gfni", gf_dot_gfni};
        *path++ = (GfPath){"avx2", gf_dot_avx2};
    }
#endif
#ifdef GF_ARM
    *path++ = (GfPath){"neon", gf_dot_neon};
#endif
    *path = (GfPath){"portable", gf_dot_portable};
    gf_dot = gf_paths[0].dot;
}
