/* Reads a layout's plans once, and checks every number in them. */
#include "packets.h"

static int read_plan(Framer *self, PyObject *tuple, int64_t slot_before, Plan *plan) {
    if (!expect(PyTuple_Check(tuple) && PyTuple_GET_SIZE(tuple) >= 6, "a PacketPlan") ||
        read_int(PyTuple_GET_ITEM(tuple, 0), 0, self->k, &plan->first) ||
        read_int(PyTuple_GET_ITEM(tuple, 1), plan->first, self->k, &plan->last) ||
        read_int(PyTuple_GET_ITEM(tuple, 4), 0, self->k, &plan->shift) ||
        read_int(PyTuple_GET_ITEM(tuple, 5), Py_MAX(slot_before, 0), slot_before + 1, &plan->slot))
        return -1;
    PyObject *block = PyTuple_GET_ITEM(tuple, 3);
    plan->block = block == Py_None ? NULL : (Block *)block;
    return expect(!plan->block || Py_IS_TYPE(block, &BlockType), "a Block or None") ? 0 : -1;
}

static int read_plans(Framer *self) {
    self->count = PyTuple_GET_SIZE(self->packets);
    if (!self->count) return refuse("a layout needs a packet"), -1;
    self->plans = PyMem_Calloc((size_t)self->count, sizeof(Plan));
    if (!self->plans) return PyErr_NoMemory(), -1;
    for (int64_t i = 0; i < self->count; i++) {
        if (read_plan(self, PyTuple_GET_ITEM(self->packets, i), self->period - 1, &self->plans[i]))
            return -1;
        self->period = self->plans[i].slot + 1;
    }
    return 0;
}

Framer *framer_new(PyTypeObject *type, PyObject *args) {
    PyObject *window, *packets, *k, *fingerprint;
    if (!PyArg_ParseTuple(args, "O!O!OO", &WindowType, &window, &PyTuple_Type, &packets, &k,
                          &fingerprint))
        return NULL;
    Framer *self = (Framer *)type->tp_alloc(type, 0);
    if (!self) return NULL;
    self->window = (Window *)Py_NewRef(window);
    self->packets = Py_NewRef(packets);
    if (read_int(k, 1, MAX_COUNT, &self->k) ||
        read_int(fingerprint, 0, UINT32_MAX, &self->fingerprint) || read_plans(self))
        Py_CLEAR(self);
    return self;
}

void framer_dealloc(Framer *self) {
    Py_DECREF(self->window);
    Py_DECREF(self->packets);
    PyMem_Free(self->plans);
    Py_TYPE(self)->tp_free((PyObject *)self);
}
