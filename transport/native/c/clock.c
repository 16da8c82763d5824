/* The twins of session/paths/lowest.py and session/receiving/clock.py. */
#include "native.h"

#include <math.h>

#define WINDOW 5.0
#define BUCKET (WINDOW / 10)
#define BUCKETS 16 /* they end at least BUCKET apart, so no more than 11 are within a WINDOW */

typedef struct {
    double end, least;
} Bucket;

/* It serves both types. Only a PathClock has a base. */
typedef struct {
    PyObject_HEAD
    double value;
    Bucket open, closed[BUCKETS]; /* a ring, in which those past the window are passed over */
    unsigned count;
    long long base;
} Lowest;

static void observe(Lowest *self, double value, double now) {
    if (now >= self->open.end) {
        self->closed[self->count++ % BUCKETS] = self->open;
        self->open = (Bucket){now + BUCKET, value};
        self->value = value;
        for (Bucket *each = self->closed; each < self->closed + BUCKETS; each++)
            if (each->end > now - WINDOW && each->least < self->value) self->value = each->least;
    } else if (value < self->open.least) {
        self->open.least = value;
        self->value = Py_MIN(self->value, value);
    }
}

static PyObject *lowest_new(PyTypeObject *type, PyObject *Py_UNUSED(args),
                            PyObject *Py_UNUSED(keywords)) {
    Lowest *self = (Lowest *)type->tp_alloc(type, 0);
    if (!self) return NULL;
    self->value = INFINITY;
    self->open = (Bucket){-INFINITY, INFINITY};
    for (int i = 0; i < BUCKETS; i++) self->closed[i] = self->open;
    return (PyObject *)self;
}

static PyObject *lowest_observe(Lowest *self, PyObject *const *args, Py_ssize_t given) {
    double value, now;
    if (read_arguments(args, given, "ff", &value, &now)) return NULL;
    observe(self, value, now);
    return PyFloat_FromDouble(self->value);
}

static PyMethodDef lowest_methods[] = {FASTCALL("observe", lowest_observe), {NULL}};

static PyMemberDef lowest_members[] = {
    {"value", T_DOUBLE, offsetof(Lowest, value), READONLY, NULL},
    {NULL},
};

PyTypeObject LowestType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "midaslink.transport.native.Lowest",
    .tp_basicsize = sizeof(Lowest),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = lowest_new,
    .tp_methods = lowest_methods,
    .tp_members = lowest_members,
};

/* Read (stamp, now), and give the low bits of (arrival - stamp). */
static int read_transit(PyObject *const *args, Py_ssize_t given, double *now, uint32_t *transit) {
    int64_t stamp, arrival;
    if (read_arguments(args, given, "if", &stamp, now) || to_microseconds(*now, &arrival))
        return -1;
    *transit = (uint32_t)(arrival - stamp);
    return 0;
}

static PyObject *clock_observe(Lowest *self, PyObject *const *args, Py_ssize_t given) {
    double now;
    uint32_t low;
    if (read_transit(args, given, &now, &low)) return NULL;
    if (self->base < -MAX_ARGUMENT || self->base > MAX_ARGUMENT)
        return refuse("the base has run away");
    int64_t transit = unwrap(low, self->base);
    observe(self, (double)transit, now);
    self->base = (long long)self->value;
    return PyLong_FromLongLong(transit);
}

static PyObject *clock_earliest_arrival(Lowest *self, PyObject *const *args, Py_ssize_t given) {
    double now;
    uint32_t low;
    if (read_transit(args, given, &now, &low)) return NULL;
    uint32_t delay = low - (uint32_t)self->base;
    return PyFloat_FromDouble(delay < UINT32_MAX / 2 ? now - delay / 1e6 : now);
}

static PyMethodDef clock_methods[] = {
    FASTCALL("observe", clock_observe),
    FASTCALL("earliest_arrival", clock_earliest_arrival),
    {NULL},
};

static PyMemberDef clock_members[] = {
    {"base", T_LONGLONG, offsetof(Lowest, base), 0, NULL},
    {NULL},
};

PyTypeObject PathClockType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "midaslink.transport.native.PathClock",
    .tp_basicsize = sizeof(Lowest),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = lowest_new,
    .tp_methods = clock_methods,
    .tp_members = clock_members,
};
