/* The twin of express/dispatcher.py. */
#include "shortcut.h"

#define MOST_RUNS 64
#define MOST_AT_ONCE 64
#define LONGEST_PAUSE 255

typedef struct {
    Shortcut base;
    PyObject *coder, *seal;
    int64_t longest, number, sequence, mask, bits;
    double until, last_sent, deadline;
} Dispatcher;

static PyObject *send_name, *wake_at_name;

static PyObject *frames_of(Dispatcher *self, PyObject *datagrams, double now) {
    double share = (now - self->last_sent) / self->deadline;
    Envelope envelope = {
        .first = self->sequence + self->base.messages,
        .mask = self->mask,
        .bits = self->bits,
        .born = now,
        .pause = share > 1 ? LONGEST_PAUSE : share > 0 ? (int)(LONGEST_PAUSE * share) : 0,
    };
    return envelop(datagrams, envelope, self->base.tag);
}

static PyObject *packets_of(Dispatcher *self, PyObject *bodies, PyObject *now) {
    PyObject *runs = Py_BuildValue("[(iLO)]", MEDIA, (long long)self->number, bodies);
    PyObject *packets = runs ? call_with_new(self->seal, runs, Py_NewRef(now)) : NULL;
    Py_XDECREF(runs);
    if (packets && !expect(PyList_Check(packets), "a list of packets")) Py_CLEAR(packets);
    if (packets) self->number += PyList_GET_SIZE(packets);
    return packets;
}

static int note(Shortcut *self, PyObject *datagrams, PyObject *bodies, PyObject *now) {
    Py_ssize_t count = PyList_GET_SIZE(datagrams), size = total_length(datagrams, count);
    if (size < 0) return -1;
    self->messages += count;
    size += count * PyBytes_GET_SIZE(self->tag);
    return append_new(self->journal, Py_BuildValue("nnOO", count, size, bodies, now));
}

static int set_timer(Dispatcher *self) {
    double due;
    PyObject *repair_due = PyObject_GetAttr(self->coder, wake_at_name);
    int failed = !repair_due || read_float(repair_due, &due);
    Py_XDECREF(repair_due);
    return failed ? -1 : wake(&self->base, Py_MIN(due, self->until));
}

static PyObject *dispatcher_take(Dispatcher *self, PyObject *const *args, Py_ssize_t given) {
    Shortcut *base = &self->base;
    PyObject *datagrams;
    double now;
    if (read_arguments(args, given, "lf", &datagrams, &now)) return NULL;
    Py_ssize_t count = PyList_GET_SIZE(datagrams), length = longest_length(datagrams);
    if (length < 0) return NULL;
    if (now >= self->until || PyList_GET_SIZE(base->journal) >= MOST_RUNS || !count ||
        count > MOST_AT_ONCE || PyBytes_GET_SIZE(base->tag) + length > self->longest)
        Py_RETURN_FALSE;

    PyObject *call[] = {self->coder, frames_of(self, datagrams, now), args[1]};
    PyObject *bodies = call[1] ? PyObject_VectorcallMethod(send_name, call, 3, NULL) : NULL;
    PyObject *packets = bodies ? packets_of(self, bodies, args[1]) : NULL;
    self->last_sent = now;
    int failed = !packets || note(base, datagrams, bodies, args[1]) ||
                 send_on(base, packets) || set_timer(self);
    Py_XDECREF(call[1]);
    Py_XDECREF(bodies);
    Py_XDECREF(packets);
    return failed ? NULL : Py_NewRef(Py_True);
}

static PyObject *dispatcher_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords)) {
    if (!send_name && !(send_name = PyUnicode_InternFromString("send"))) return NULL;
    if (!wake_at_name && !(wake_at_name = PyUnicode_InternFromString("wake_at"))) return NULL;
    PyObject *permit;
    Dispatcher *self = new_shortcut(type, args);
    if (self && (read_arguments(ITEMS(args), "oboooo", &permit, &self->base.tag, &self->seal,
                                &self->base.send, &self->base.to, &self->base.wake) ||
                 read_arguments(ITEMS(permit), "ofiiifiif", &self->coder, &self->until,
                                &self->longest, &self->number, &self->sequence, &self->last_sent,
                                &self->mask, &self->bits, &self->deadline)))
        Py_CLEAR(self);
    return (PyObject *)self;
}

static PyMethodDef methods[] = {FASTCALL("take", dispatcher_take), {NULL}};

PyTypeObject DispatcherType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "midaslink.transport.native.Dispatcher",
    .tp_basicsize = sizeof(Dispatcher),
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_HAVE_GC,
    .tp_new = dispatcher_new,
    .tp_traverse = (traverseproc)shortcut_traverse,
    .tp_dealloc = (destructor)shortcut_dealloc,
    .tp_methods = methods,
    .tp_members = shortcut_members,
};
