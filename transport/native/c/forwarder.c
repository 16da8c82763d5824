/* The twin of express/forwarder.py. Below, a step returns 1 to go on, 0 to decline, or -1. */
#include "shortcut.h"

#define BARE 0x3FFF
#define BARE_SIZE 2
#define SOURCE_SIZE 6
#define REPAIRS_FROM 0x80 /* as a packet's first byte */
#define SIZED_FROM 0xC0

typedef struct {
    Shortcut base;
    PyObject *unseal, *earliest_arrival, *repairs_can_wait;
    int64_t number, field, runs, largest;
    double delay;
} Forwarder;

static int look_into(Forwarder *self, PyObject *body, PyObject *datagrams) {
    const uint8_t *data = data_of(body);
    Py_ssize_t length = PyBytes_GET_SIZE(body), tag_size = PyBytes_GET_SIZE(self->base.tag);
    if (!length || length > self->largest) return 0;
    if (*data >= REPAIRS_FROM) return self->repairs_can_wait == Py_True && *data < SIZED_FROM;

    Py_ssize_t symbol = length >= BARE_SIZE && get16(data) == BARE ? BARE_SIZE : SOURCE_SIZE;
    Py_ssize_t envelope = symbol + 1, tag = envelope + ENVELOPE, datagram = tag + tag_size;
    if (length < datagram || data[symbol] ||
        get32(data + envelope) != self->field + self->base.messages + PyList_GET_SIZE(datagrams) ||
        memcmp(data + tag, data_of(self->base.tag), (size_t)tag_size))
        return 0;
    return append_new(datagrams, bytes_from(data + datagram, length - datagram)) ? -1 : 1;
}

static int is_prompt(Forwarder *self, PyObject *stamp, PyObject *now) {
    double arrival, earliest;
    PyObject *answer = call_with_new(self->earliest_arrival, stamp, Py_NewRef(now));
    int failed = !answer || read_float(answer, &earliest) || read_float(now, &arrival);
    Py_XDECREF(answer);
    return failed ? -1 : !(arrival - earliest > self->delay);
}

/* Turns an opened run into an entry of the journal. `number` moves on past its packets. */
static int look_at_run(Forwarder *self, PyObject *opened, PyObject *now, int64_t *number,
                       PyObject *entries, PyObject *datagrams) {
    PyObject *run, *stamp, *bodies;
    int64_t kind, first;
    if (read_arguments(ITEMS(opened), "oo", &run, &stamp) ||
        read_arguments(ITEMS(run), "iil", &kind, &first, &bodies))
        return -1;
    int going = kind == MEDIA && first == *number ? is_prompt(self, stamp, now) : 0;
    for (Py_ssize_t i = 0; going > 0 && i < PyList_GET_SIZE(bodies); i++, ++*number) {
        PyObject *body = bytes_at(bodies, i);
        going = body ? look_into(self, body, datagrams) : -1;
    }
    return going > 0 && append_new(entries, PyTuple_Pack(3, run, stamp, now)) ? -1 : going;
}

static int forward(Forwarder *self, PyObject *packets, PyObject *now, PyObject *runs,
                   PyObject *entries, PyObject *datagrams) {
    Shortcut *base = &self->base;
    if (!expect(PyList_Check(runs), "a list of runs")) return -1;
    int64_t expected = self->number + base->packets, number = expected;
    int going = PyList_GET_SIZE(base->journal) + PyList_GET_SIZE(runs) <= self->runs;
    for (Py_ssize_t i = 0; going > 0 && i < PyList_GET_SIZE(runs); i++)
        going = look_at_run(self, PyList_GET_ITEM(runs, i), now, &number, entries, datagrams);
    if (going <= 0) return going;
    Py_ssize_t count = PyList_GET_SIZE(packets), size = total_length(packets, count);
    if (number - expected != count) return 0;

    if (size < 0 || extend(base->journal, entries)) return -1;
    base->messages += PyList_GET_SIZE(datagrams);
    base->packets += count;
    base->size += size;
    return PyList_GET_SIZE(datagrams) && send_on(base, datagrams) ? -1 : 1;
}

static PyObject *forwarder_take(Forwarder *self, PyObject *const *args, Py_ssize_t given) {
    PyObject *packets, *now;
    if (read_arguments(args, given, "lo", &packets, &now)) return NULL;
    PyObject *newest = PyLong_FromLongLong(self->number + self->base.packets - 1);
    PyObject *runs = call_with_new(self->unseal, packets, newest);
    PyObject *entries = runs ? PyList_New(0) : NULL, *datagrams = entries ? PyList_New(0) : NULL;
    int taken = datagrams ? forward(self, packets, now, runs, entries, datagrams) : -1;
    Py_XDECREF(runs);
    Py_XDECREF(entries);
    Py_XDECREF(datagrams);
    return taken < 0 ? NULL : PyBool_FromLong(taken);
}

static PyObject *forwarder_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords)) {
    PyObject *leeway;
    Forwarder *self = new_shortcut(type, args);
    if (self && (read_arguments(ITEMS(args), "obooo", &leeway, &self->base.tag, &self->unseal,
                                &self->base.send, &self->base.to) ||
                 read_arguments(ITEMS(leeway), "iiiiofo", &self->number, &self->field, &self->runs,
                                &self->largest, &self->repairs_can_wait, &self->delay,
                                &self->earliest_arrival)))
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
