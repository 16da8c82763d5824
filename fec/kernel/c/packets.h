/* What Packer and Unpacker share. framing.py is their twin, and documents the packet. */
#ifndef MIDASLINK_PACKETS_H
#define MIDASLINK_PACKETS_H

#include "native.h"

#define HEADER 14
#define MAX_NUMBER ((int64_t)1 << 44)

/* A PacketPlan. The tuple that it was read from keeps the block alive. */
typedef struct {
    int64_t first, last, shift, slot;
    Block *block;
} Plan;

/* The first fields of both types. */
typedef struct {
    PyObject_HEAD
    Window *window;
    PyObject *packets; /* the layout's tuple of plans */
    Plan *plans;
    int64_t count, period, k, fingerprint;
} Framer;

Framer *framer_new(PyTypeObject *type, PyObject *args);
void framer_dealloc(Framer *self);

static inline uint64_t header_check(Framer *self, int64_t number, int64_t size, int64_t source,
                                    int64_t repairs) {
    return (uint64_t)(self->fingerprint + number + 3 * size + 5 * source + 7 * repairs) % 65521;
}

#endif
