/* Runs one CPU path, named by -DDOT_UNDER_TEST, on the problems that come on standard input. */
#include <stdio.h>
#include <string.h>

#include "gf.h"

int main(void) {
    static uint8_t factors[255 * GF_ROWS], in[255][8160], out[GF_ROWS][8160];
    uint8_t shape[3], *rows[GF_ROWS];
    const uint8_t *inputs[255];
    gf_init();
    while (fread(shape, 3, 1, stdin)) { /* rows, inputs, length in units of GF_ALIGN */
        size_t length = shape[2] * GF_ALIGN;
        if (!fread(factors, shape[1] * GF_ROWS, 1, stdin)) return 1;
        for (int i = 0; i < shape[1]; i++)
            if (inputs[i] = in[i], !fread(in[i], length, 1, stdin)) return 1;
        for (int r = 0; r < shape[0]; r++) rows[r] = memset(out[r], 0x5A, length);
        DOT_UNDER_TEST(rows, shape[0], inputs, factors, shape[1], length);
        for (int r = 0; r < shape[0]; r++) fwrite(out[r], length, 1, stdout);
    }
}
