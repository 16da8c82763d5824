/* The twin of express/forwarder.py. Below, a step returns 1 to go on, 0 to decline, or -1. */
#include "shortcut.h"

#include <math.h>

#define RESENT 0x16
#define PROBE 0x17
#define BARE 0x3FFF
#define BARE_SIZE 2
#define SOURCE_SIZE 6
#define REPAIRS_FROM 0x80 /* as a packet's first byte */
#define SIZED_FROM 0xC0
#define MOST_AHEAD 256

typedef struct {
    Shortcut base;
    PyObject *numbers, *held, *repairs_can_wait, *earliest_arrival;
    int64_t field, runs, largest;
    double wait, delay, patience, pause_unit;
} Forwarder;

/* What one call has found so far. Nothing of it counts until all its packets have passed. */
typedef struct {
    PyObject *path, *now;
    double time;
    int64_t number;
    PyObject *entries, *due, *early;
} Finds;

static int64_t next_field(Forwarder *self, Finds *finds) {
    return self->field + self->base.messages + PyList_GET_SIZE(finds->due);
}

/* `stamp` is new, or NULL. */
static int age_of(Forwarder *self, PyObject *stamp, Finds *finds, double *age) {
    if (!stamp) return -1;
    PyObject *answer = call_with_new(self->earliest_arrival, stamp, Py_NewRef(finds->now));
    int status = answer ? read_float(answer, age) : -1;
    Py_DECREF(stamp);
    Py_XDECREF(answer);
    if (!status) *age = finds->time - *age;
    return status;
}

static int keep_early(Forwarder *self, const uint8_t *envelope, PyObject *datagram, Finds *finds) {
    double age;
    PyObject *field = datagram ? PyLong_FromUnsignedLong(get32(envelope)) : NULL;
    if (!finds->early && field) finds->early = PyDict_New();
    int failed = !field || !finds->early || !PyDict_SetDefault(finds->early, field, datagram) ||
                 age_of(self, PyLong_FromUnsignedLong(get32(envelope + 4)), finds, &age);
    Py_XDECREF(field);
    Py_XDECREF(datagram);
    return failed ? -1 : age + envelope[8] * self->pause_unit < self->patience;
}

static int look_into(Forwarder *self, PyObject *body, Finds *finds) {
    const uint8_t *data = data_of(body);
    Py_ssize_t length = PyBytes_GET_SIZE(body), tag_size = PyBytes_GET_SIZE(self->base.tag);
    if (!length || length > self->largest) return 0;
    if (*data >= REPAIRS_FROM) return self->repairs_can_wait == Py_True && *data < SIZED_FROM;

    Py_ssize_t symbol = length >= BARE_SIZE && get16(data) == BARE ? BARE_SIZE : SOURCE_SIZE;
    Py_ssize_t envelope = symbol + 1, tag = envelope + ENVELOPE, start = tag + tag_size;
    if (length <= tag || length < start || data[symbol] ||
        memcmp(data + tag, data_of(self->base.tag), (size_t)tag_size))
        return 0;
    int64_t ahead = get32(data + envelope) - next_field(self, finds);
    if (ahead < 0 || ahead > MOST_AHEAD) return ahead < 0 && ahead >= -MOST_AHEAD;
    PyObject *datagram = bytes_from(data + start, length - start);
    if (ahead) return keep_early(self, data + envelope, datagram, finds);
    return append_new(finds->due, datagram) ? -1 : 1;
}

static int look_at_run(Forwarder *self, PyObject *opened, Finds *finds) {
    PyObject *run, *stamp, *bodies;
    int64_t kind, first;
    double age = 0;
    if (read_arguments(ITEMS(opened), "oo", &run, &stamp) ||
        read_arguments(ITEMS(run), "iil", &kind, &first, &bodies) ||
        (self->delay < INFINITY && age_of(self, Py_NewRef(stamp), finds, &age)))
        return -1;
    int going = (kind == MEDIA || kind == RESENT || kind == PROBE) && first == finds->number &&
                !(age > self->delay);
    for (Py_ssize_t i = 0; going > 0 && kind != PROBE && i < PyList_GET_SIZE(bodies); i++) {
        PyObject *body = bytes_at(bodies, i);
        going = body ? look_into(self, body, finds) : -1;
    }
    if (going <= 0) return going;
    finds->number += PyList_GET_SIZE(bodies);
    PyObject *entry = PyTuple_Pack(4, finds->path, run, stamp, finds->now);
    return append_new(finds->entries, entry) ? -1 : 1;
}

/* Those that waited, and whose turn has come. */
static int release(Forwarder *self, Finds *finds) {
    if (finds->early && PyDict_Merge(self->held, finds->early, 0)) return -1;
    for (int going = 1; going && PyDict_GET_SIZE(self->held);) {
        PyObject *field = PyLong_FromLongLong(next_field(self, finds));
        PyObject *datagram = field ? PyDict_GetItemWithError(self->held, field) : NULL;
        going = datagram && !PyList_Append(finds->due, datagram) &&
                !PyDict_DelItem(self->held, field);
        Py_XDECREF(field);
    }
    return PyErr_Occurred() ? -1 : 0;
}

static int commit(Forwarder *self, Finds *finds) {
    Shortcut *base = &self->base;
    int is_first = !PyList_GET_SIZE(base->journal) && self->wait < INFINITY;
    if (is_first && wake(base, finds->time + self->wait)) return -1;
    PyObject *number = PyLong_FromLongLong(finds->number);
    int failed = !number || extend(base->journal, finds->entries) ||
                 PyDict_SetItem(self->numbers, finds->path, number) || release(self, finds);
    Py_XDECREF(number);
    base->messages += PyList_GET_SIZE(finds->due);
    return failed || (PyList_GET_SIZE(finds->due) && send_on(base, finds->due)) ? -1 : 1;
}

static int forward(Forwarder *self, PyObject *runs, Py_ssize_t packets, Finds *finds) {
    if (!expect(PyList_Check(runs), "a list of runs") || !(finds->entries = PyList_New(0)) ||
        !(finds->due = PyList_New(0)))
        return -1;
    int64_t end = finds->number + packets;
    int going = PyList_GET_SIZE(self->base.journal) + PyList_GET_SIZE(runs) <= self->runs;
    for (Py_ssize_t i = 0; going > 0 && i < PyList_GET_SIZE(runs); i++)
        going = look_at_run(self, PyList_GET_ITEM(runs, i), finds);
    return going <= 0 ? going : finds->number == end ? commit(self, finds) : 0;
}

static PyObject *forwarder_take(Forwarder *self, PyObject *const *args, Py_ssize_t given) {
    PyObject *unseal, *packets;
    Finds finds = {NULL};
    if (read_arguments(args, given, "oolo", &finds.path, &unseal, &packets, &finds.now) ||
        read_float(finds.now, &finds.time))
        return NULL;
    PyObject *number = PyObject_GetItem(self->numbers, finds.path), *runs = NULL;
    if (number && !read_int(number, 0, MAX_ARGUMENT, &finds.number))
        runs = call_with_new(unseal, packets, PyLong_FromLongLong(finds.number - 1));
    int taken = runs ? forward(self, runs, PyList_GET_SIZE(packets), &finds) : -1;
    PyObject *made[] = {number, runs, finds.entries, finds.due, finds.early};
    for (size_t i = 0; i < Py_ARRAY_LENGTH(made); i++) Py_XDECREF(made[i]);
    return taken < 0 ? NULL : PyBool_FromLong(taken);
}

static int read_leeway(Forwarder *self, PyObject *leeway) {
    if (read_arguments(ITEMS(leeway), "oioifiofffo", &self->numbers, &self->field, &self->held,
                       &self->runs, &self->wait, &self->largest, &self->repairs_can_wait,
                       &self->delay, &self->patience, &self->pause_unit, &self->earliest_arrival))
        return -1;
    return expect(PyDict_Check(self->numbers) && PyDict_Check(self->held), "two dicts") ? 0 : -1;
}

static PyObject *forwarder_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords)) {
    PyObject *leeway;
    Forwarder *self = new_shortcut(type, args);
    if (self && (read_arguments(ITEMS(args), "obooo", &leeway, &self->base.tag, &self->base.send,
                                &self->base.to, &self->base.wake) ||
                 read_leeway(self, leeway)))
        Py_CLEAR(self);
    return (PyObject *)self;
}

static PyMethodDef methods[] = {FASTCALL("take", forwarder_take), {NULL}};

PyTypeObject ForwarderType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "midaslink.transport.native.Forwarder",
    .tp_basicsize = sizeof(Forwarder),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC,
    .tp_new = forwarder_new,
    .tp_traverse = (traverseproc)shortcut_traverse,
    .tp_dealloc = (destructor)shortcut_dealloc,
    .tp_methods = methods,
    .tp_members = shortcut_members,
};
