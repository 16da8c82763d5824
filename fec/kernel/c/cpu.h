/* What a CPU does in a few instructions but C has no word for. Any compiler will do. */
#ifndef MIDASLINK_CPU_H
#define MIDASLINK_CPU_H

#include <stddef.h>
#include <stdint.h>

#define CACHE_LINE 64

/* Eight bytes, the first lowest. Compilers make this one load. */
static inline uint64_t word_at(const uint8_t *bytes) {
    uint32_t low = bytes[0] | bytes[1] << 8 | bytes[2] << 16 | (uint32_t)bytes[3] << 24;
    uint32_t high = bytes[4] | bytes[5] << 8 | bytes[6] << 16 | (uint32_t)bytes[7] << 24;
    return low | (uint64_t)high << 32;
}

/* Bit i is set unless byte i is zero. The sum carries into the high bit of each byte that has a low
 * one, and the product moves the eight high bits to the top byte. */
static inline uint32_t nonzero_bytes(uint64_t word) {
    const uint64_t low_bits = 0x7F7F7F7F7F7F7F7F, to_top_byte = 0x0002040810204081;
    uint64_t high_bits = (((word & low_bits) + low_bits) | word) & ~low_bits;
    return (uint32_t)(high_bits * to_top_byte >> 56);
}

/* The place of the lowest bit that is set. There must be one. */
static inline int lowest_bit(uint32_t bits) {
#ifdef __GNUC__
    return __builtin_ctz(bits);
#else
    int place = 0;
    for (; !(bits & 1); bits >>= 1) place++;
    return place;
#endif
}

/* Start to bring bytes into the cache, so that the waits for their lines overlap. */
static inline void prefetch(const void *bytes, size_t length) {
#ifdef __GNUC__
    for (size_t at = 0; at < length; at += CACHE_LINE)
        __builtin_prefetch((const char *)bytes + at);
#else
    (void)bytes, (void)length;
#endif
}

#endif
