/* The loop around a SIMD multiply: sums stay in registers while the inputs stream past.
 *
 * The including file defines DOT (the function's name), TARGET (its attributes), the types
 * Vector, Factor and Operand, and load, store, factor_of, operand_of and add_product.
 */
#define INLINE TARGET static inline __attribute__((always_inline))
#ifdef __clang__
#define UNROLL _Pragma("unroll")
#else
#define UNROLL _Pragma("GCC unroll 4")
#endif

INLINE void tile(uint8_t *const *out, const int rows, const uint8_t *const *in,
                 const uint8_t *factors, size_t inputs, size_t at, const int vectors) {
    Vector sum[GF_ROWS][4];
    UNROLL for (int r = 0; r < rows; r++)
        UNROLL for (int v = 0; v < vectors; v++) sum[r][v] = load(out[r] + at + v * sizeof(Vector));

    for (size_t i = 0; i < inputs; i++, factors += GF_ROWS) {
        Operand operand[4];
        UNROLL for (int v = 0; v < vectors; v++)
            operand[v] = operand_of(load(in[i] + at + v * sizeof(Vector)));
        UNROLL for (int r = 0; r < rows; r++) {
            Factor factor = factor_of(factors[r]);
            UNROLL for (int v = 0; v < vectors; v++)
                sum[r][v] = add_product(sum[r][v], factor, operand[v]);
        }
    }

    UNROLL for (int r = 0; r < rows; r++)
        UNROLL for (int v = 0; v < vectors; v++) store(out[r] + at + v * sizeof(Vector), sum[r][v]);
}

INLINE void sweep(uint8_t *const *outputs, const int rows, const uint8_t *const *in,
                  const uint8_t *factors, size_t inputs, size_t length) {
    uint8_t *out[GF_ROWS]; /* a copy, which no store can change and so stays in registers */
    UNROLL for (int r = 0; r < rows; r++) out[r] = outputs[r];
    size_t at = 0;
    if (rows == 1) /* with more rows, four vectors do not fit in sixteen registers */
        for (; at + 4 * sizeof(Vector) <= length; at += 4 * sizeof(Vector))
            tile(out, rows, in, factors, inputs, at, 4);
    for (; at + 2 * sizeof(Vector) <= length; at += 2 * sizeof(Vector))
        tile(out, rows, in, factors, inputs, at, 2);
    if (at < length) tile(out, rows, in, factors, inputs, at, 1);
}

/* With one input, as in elimination, the factors too stay in registers. */
INLINE void spread(uint8_t *const *outputs, const int rows, const uint8_t *in,
                   const uint8_t *factors, size_t length) {
    uint8_t *out[GF_ROWS];
    Factor factor[GF_ROWS];
    UNROLL for (int r = 0; r < rows; r++) out[r] = outputs[r], factor[r] = factor_of(factors[r]);
    for (size_t at = 0; at < length; at += sizeof(Vector)) {
        Operand operand = operand_of(load(in + at));
        UNROLL for (int r = 0; r < rows; r++)
            store(out[r] + at, add_product(load(out[r] + at), factor[r], operand));
    }
}

INLINE void dot(uint8_t *const *out, const int rows, const uint8_t *const *in,
                const uint8_t *factors, size_t inputs, size_t length) {
    if (inputs == 1) spread(out, rows, *in, factors, length);
    else sweep(out, rows, in, factors, inputs, length);
}

TARGET void DOT(uint8_t *const *out, int rows, const uint8_t *const *in, const uint8_t *factors,
                size_t inputs, size_t length) {
    if (rows == 1) dot(out, 1, in, factors, inputs, length);
    if (rows == 2) dot(out, 2, in, factors, inputs, length);
    if (rows == 3) dot(out, 3, in, factors, inputs, length);
}
