/* Packer: a fixed code's whole slot in one call. */
#include "packets.h"

#include <string.h>

typedef struct {
    Framer framer;
    int64_t slot, number;
} Packer;

static void write_big_endian(char *to, int bytes, uint64_t value) {
    for (; bytes--; value >>= 8) to[bytes] = (char)(value & 0xFF);
}

static PyObject *packet(Packer *self, Plan *plan, PyObject *frame, int64_t size) {
    Framer *framer = &self->framer;
    int64_t start = Py_MIN(plan->first * size, PyBytes_GET_SIZE(frame));
    int64_t source = Py_MIN(plan->last * size, PyBytes_GET_SIZE(frame)) - start;
    int64_t base = self->slot * framer->k + plan->shift;
    PyObject *bytes = plan->block
                          ? repairs_after(framer->window, plan->block, base, HEADER + source)
                          : PyBytes_FromStringAndSize(NULL, HEADER + source);
    if (!bytes) return NULL;

    char *to = PyBytes_AS_STRING(bytes);
    int64_t repairs = PyBytes_GET_SIZE(bytes) - HEADER - source;
    write_big_endian(to, 8, (uint64_t)self->number);
    write_big_endian(to + 8, 2, (uint64_t)size);
    write_big_endian(to + 10, 2, repairs ? repairs / plan->block->rows - PREFIX : 0);
    write_big_endian(to + 12, 2, header_check(framer, self->number, size, source, repairs));
    memcpy(to + HEADER, PyBytes_AS_STRING(frame) + start, (size_t)source);
    return bytes;
}

static PyObject *packer_pack(Packer *self, PyObject *frame) {
    Framer *framer = &self->framer;
    if (!expect(PyBytes_Check(frame), "pack(bytes)")) return NULL;
    int64_t length = PyBytes_GET_SIZE(frame), size = (length + framer->k - 1) / framer->k;
    if (size > MAX_SYMBOL) return refuse("the frame is too long for its symbols");

    PyObject *packets = PyList_New(0), *solved = PyList_New(0);
    int failure = !packets || !solved ||
                  put_symbols(framer->window, self->slot * framer->k, framer->k, size,
                              PyBytes_AS_STRING(frame), length, solved);
    Py_XDECREF(solved);
    if (failure) goto failed;
    Plan *plan = framer->plans + self->number % framer->count;
    for (int64_t slot = plan->slot; plan < framer->plans + framer->count && plan->slot == slot;
         plan++, self->number++)
        if (append_new(packets, packet(self, plan, frame, size))) goto failed;
    self->slot++;
    return packets;
failed:
    Py_XDECREF(packets);
    return NULL;
}

static PyObject *packer_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords)) {
    return (PyObject *)framer_new(type, args);
}

static PyMethodDef methods[] = {{"pack", (PyCFunction)packer_pack, METH_O, NULL}, {NULL}};

PyTypeObject PackerType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "midaslink.fec.kernel.Packer",
    .tp_basicsize = sizeof(Packer),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = packer_new,
    .tp_dealloc = (destructor)framer_dealloc,
    .tp_methods = methods,
};
