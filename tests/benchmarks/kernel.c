/* Each CPU path beside ISA-L. Prints: path, rows, inputs, bytes, our ns, ISA-L's ns. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>

#include "gf.h"

/* From isa-l.h, whose other names collide with ours. */
void ec_init_tables(int k, int rows, uint8_t *matrix, uint8_t *tables);
void ec_encode_data(int length, int k, int rows, uint8_t *tables, uint8_t **in, uint8_t **out);

static double now(void) {
    struct timespec t;
    clock_gettime(CLOCK_MONOTONIC, &t);
    return t.tv_sec * 1e9 + t.tv_nsec;
}

static void compare(GfPath *path, int rows, int inputs, int bytes) {
    size_t length = gf_round_up(bytes);
    uint8_t *in[256], *out[64], *matrix = malloc(rows * inputs), *tables = malloc(32 * rows * inputs);
    for (int i = 0; i < inputs; i++) memset(in[i] = aligned_alloc(32, length), rand(), length);
    for (int r = 0; r < rows; r++) out[r] = aligned_alloc(32, length);
    for (int i = 0; i < rows * inputs; i++) matrix[i] = 1 + rand() % 255;
    ec_init_tables(inputs, rows, matrix, tables);

    double ours = 1e18, theirs = 1e18;
    for (int round = 0; round < 40; round++) {
        double start = now();
        for (int n = 0; n < 200; n++)
            for (int r = 0; r < rows; r += GF_ROWS) {
                for (int z = 0; z < GF_ROWS; z++) memset(out[r + z], 0, length);
                path->dot(out + r, GF_ROWS, (const uint8_t *const *)in, matrix + r * inputs, inputs, length);
            }
        double middle = now();
        for (int n = 0; n < 200; n++) ec_encode_data(bytes, inputs, rows, tables, in, out);
        double end = now();
        if (middle - start < ours) ours = middle - start;
        if (end - middle < theirs) theirs = end - middle;
    }
    printf("%s %d %d %d %f %f\n", path->name, rows, inputs, bytes, ours / 200, theirs / 200);
}

int main(void) {
    gf_init();
    for (GfPath *path = gf_paths; strcmp(path->name, "portable"); path++) {
        compare(path, 12, 39, 100);
        compare(path, 48, 200, 170);
        compare(path, 6, 20, 1316);
    }
}
