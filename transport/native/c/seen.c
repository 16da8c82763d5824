/* The twin of Seen in connection/path/ack_tracker.py. */
#include "native.h"

#define DEPTH 32768

typedef struct {
    PyObject_HEAD
    int64_t next;
    uint8_t missing[DEPTH / 8]; /* a ring of bits, for the numbers just below `next` */
} Seen;

static uint8_t *byte_of(Seen *self, int64_t number) {
    return &self->missing[(uint64_t)number % DEPTH / 8];
}

static uint8_t bit_of(int64_t number) {
    return (uint8_t)(1 << (uint64_t)number % 8);
}

static void mark(Seen *self, int64_t first, int64_t count, int missing) {
    if (count >= DEPTH) {
        memset(self->missing, missing ? 0xFF : 0, sizeof self->missing);
        return;
    }
    for (int64_t number = first; number < first + count; number++)
        if (missing) *byte_of(self, number) |= bit_of(number);
        else *byte_of(self, number) &= (uint8_t)~bit_of(number);
}

static PyObject *seen_add(Seen *self, PyObject *const *args, Py_ssize_t given) {
    int64_t first, count = 1;
    if (read_arguments(args, given, given == 1 ? "i" : "ii", &first, &count)) return NULL;
    mark(self, self->next, first - self->next, 1);
    mark(self, first, Py_MAX(count, 1), 0);
    self->next = Py_MAX(self->next, first + count);
    Py_RETURN_NONE;
}

static int seen_contains(Seen *self, PyObject *argument) {
    int64_t number;
    if (read_int(argument, -MAX_ARGUMENT, MAX_ARGUMENT, &number)) return -1;
    if (number >= self->next) return 0;
    return number < self->next - DEPTH || !(*byte_of(self, number) & bit_of(number));
}

static PyMethodDef methods[] = {FASTCALL("add", seen_add), {NULL}};
static PySequenceMethods as_sequence = {.sq_contains = (objobjproc)seen_contains};

PyTypeObject SeenType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "midaslink.transport.native.Seen",
    .tp_basicsize = sizeof(Seen),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = PyType_GenericNew,
    .tp_methods = methods,
    .tp_as_sequence = &as_sequence,
};
