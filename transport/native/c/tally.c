/* The twin of Tally in session/stats/histogram.py. */
#include "native.h"

typedef struct {
    double edge; /* the last bucket has none */
    double count;
} Bucket;

typedef struct {
    PyObject_HEAD
    double total;
    Py_ssize_t edges;
    Bucket *buckets;
} Tally;

static PyObject *tally_add(Tally *self, PyObject *const *args, Py_ssize_t given) {
    double value, count;
    if (read_arguments(args, given, "ff", &value, &count)) return NULL;
    Py_ssize_t low = 0, high = self->edges;
    while (low < high) {
        Py_ssize_t middle = (low + high) / 2;
        if (self->buckets[middle].edge < value) low = middle + 1;
        else high = middle;
    }
    self->buckets[low].count += count;
    self->total += value * count;
    Py_RETURN_NONE;
}

static PyObject *tally_below(Tally *self, PyObject *Py_UNUSED(ignored)) {
    PyObject *below = PyList_New(0);
    double sum = 0;
    for (Py_ssize_t i = 0; below && i <= self->edges; i++)
        if (append_new(below, PyLong_FromDouble(sum += self->buckets[i].count))) Py_CLEAR(below);
    return below;
}

static PyObject *tally_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords)) {
    PyObject *edges;
    if (!PyArg_ParseTuple(args, "O!", &PyTuple_Type, &edges)) return NULL;
    Tally *self = (Tally *)type->tp_alloc(type, 0);
    if (!self) return NULL;
    self->edges = PyTuple_GET_SIZE(edges);
    if (!(self->buckets = PyMem_Calloc((size_t)self->edges + 1, sizeof(Bucket))))
        return Py_DECREF(self), PyErr_NoMemory();
    for (Py_ssize_t i = 0; self && i < self->edges; i++)
        if (read_float(PyTuple_GET_ITEM(edges, i), &self->buckets[i].edge)) Py_CLEAR(self);
    return (PyObject *)self;
}

static void tally_dealloc(Tally *self) {
    PyMem_Free(self->buckets);
    Py_TYPE(self)->tp_free((PyObject *)self);
}

static PyMethodDef methods[] = {
    FASTCALL("add", tally_add),
    {"below", (PyCFunction)tally_below, METH_NOARGS, NULL},
    {NULL},
};

static PyMemberDef members[] = {
    {"total", T_DOUBLE, offsetof(Tally, total), READONLY, NULL},
    {NULL},
};

PyTypeObject TallyType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "midaslink.transport.native.Tally",
    .tp_basicsize = sizeof(Tally),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = tally_new,
    .tp_dealloc = (destructor)tally_dealloc,
    .tp_methods = methods,
    .tp_members = members,
};
