/* Unpacker: a fixed code's packet in one call. Every byte of it may be hostile. */
#include "packets.h"

#define MAX_PREFETCH 4096 /* of a packet's bytes; over longer runs the CPU reads ahead by itself */

typedef struct {
    int64_t given, repaired; /* the newest such slot at this place of the ring */
} Mark;

typedef struct {
    Framer framer;
    Mark *marks;
    size_t mask;
    PyObject *solved; /* a list for the use of one call, and empty between calls */
} Unpacker;

typedef struct {
    Plan *plan;
    int64_t slot, size, width, source;
    const char *body; /* `source` bytes in symbols of `size`, then repairs of `width` */
} Packet;

static Mark *mark_of(Unpacker *self, int64_t slot) {
    return &self->marks[(size_t)slot & self->mask];
}

static uint64_t read_big_endian(const char *from, int bytes) {
    uint64_t value = 0;
    while (bytes--) value = value << 8 | (uint8_t)*from++;
    return value;
}

/* Append (slot, data) to `frames`. Takes over `data`, or passes on the error that made it NULL. */
static int give(Unpacker *self, int64_t slot, PyObject *data, PyObject *frames) {
    PyObject *index = data ? PyLong_FromLongLong(slot) : NULL;
    PyObject *frame = index ? PyTuple_Pack(2, index, data) : NULL;
    Py_XDECREF(index);
    Py_XDECREF(data);
    if (frame) mark_of(self, slot)->given = slot;
    return append_new(frames, frame);
}

/* Give the frame if it is whole and has not been given before. */
static int complete(Unpacker *self, int64_t slot, PyObject *frames) {
    Framer *framer = &self->framer;
    if (mark_of(self, slot)->given >= slot) return 0;
    PyObject *data = join_symbols(framer->window, slot * framer->k, framer->k);
    if (data == Py_None) return Py_DECREF(data), 0;
    return give(self, slot, data, frames);
}

/* Whether the packet has a whole frame, none of it heard of before: one copy then gives it. */
static int brings_frame(Unpacker *self, Packet *packet) {
    Window *window = self->framer.window;
    int64_t k = self->framer.k, base = packet->slot * k;
    if (packet->plan->last - packet->plan->first < k || (size_t)k > window->mask + 1) return 0;
    for (int64_t id = base; id < base + k; id++)
        if (cell_of(window, id)->id >= id) return 0;
    return mark_of(self, packet->slot)->given < packet->slot;
}

/* Whether all frames that the block reaches have been given, so that it has nothing to tell. */
static int needless(Unpacker *self, Plan *plan, int64_t slot) {
    int64_t k = self->framer.k;
    if (plan->shift + plan->block->highest >= k) return 0;
    int64_t reach = k - plan->shift - plan->block->lowest; /* back from the end of this frame */
    for (; reach > 0 && slot >= 0; reach -= k, slot--)
        if (mark_of(self, slot)->given != slot) return 0;
    return 1;
}

/* Complete the frames of the solved symbols, but for those from `start` up to `stop`. */
static int complete_solved(Unpacker *self, PyObject *solved, int64_t start, int64_t stop,
                           PyObject *frames) {
    if (PyList_Sort(solved)) return -1;
    int64_t last = -1;
    for (Py_ssize_t i = 0; i < PyList_GET_SIZE(solved); i++) {
        int64_t id = PyLong_AsLongLong(PyList_GET_ITEM(solved, i)), slot = id / self->framer.k;
        if (slot == last || (start <= id && id < stop)) continue;
        mark_of(self, slot)->repaired = last = slot;
        if (complete(self, slot, frames)) return -1;
    }
    return 0;
}

/* False unless the packet is of this code. */
static int parse(Framer *framer, PyObject *bytes, Packet *packet) {
    const char *header = PyBytes_AS_STRING(bytes);
    if (PyBytes_GET_SIZE(bytes) < HEADER || read_big_endian(header, 8) >= (uint64_t)MAX_NUMBER)
        return 0;
    int64_t number = (int64_t)read_big_endian(header, 8);
    int64_t size = (int64_t)read_big_endian(header + 8, 2);
    int64_t width = PREFIX + (int64_t)read_big_endian(header + 10, 2);
    Plan *plan = &framer->plans[number % framer->count];
    int64_t slot = number / framer->count * framer->period + plan->slot;
    int64_t repairs = plan->block ? plan->block->rows * width : 0;
    int64_t source = PyBytes_GET_SIZE(bytes) - HEADER - repairs;
    *packet = (Packet){plan, slot, Py_MIN(size, source), width, source, header + HEADER};
    return source >= 0 && source <= (plan->last - plan->first) * size &&
           read_big_endian(header + 12, 2) == header_check(framer, number, size, source, repairs);
}

/* A cell was last used a whole ring ago, so its symbol has probably left the cache. */
static void prefetch_symbols(Window *window, int64_t start, int64_t stop) {
    if ((uint64_t)(stop - start) * window->stride > MAX_PREFETCH) return;
    for (int64_t id = start; id < stop; id++)
        if (cell_of(window, id)->symbol) prefetch(cell_of(window, id)->symbol, window->stride);
}

static int take(Unpacker *self, Packet *packet, PyObject *frames) {
    PyObject *solved = self->solved;
    Window *window = self->framer.window;
    Plan *plan = packet->plan;
    int64_t base = packet->slot * self->framer.k;
    int64_t start = base + plan->first, stop = base + plan->last;
    prefetch_symbols(window, start, stop);
    if (brings_frame(self, packet) &&
        give(self, packet->slot, PyBytes_FromStringAndSize(packet->body, packet->source), frames))
        return -1;
    if (put_symbols(window, start, stop - start, packet->size, packet->body, packet->source,
                    solved) ||
        complete(self, packet->slot, frames))
        return -1;
    if (plan->block && !needless(self, plan, packet->slot) &&
        solve_block(window, plan->block, base + plan->shift, packet->body + packet->source,
                    (size_t)packet->width, solved))
        return -1;
    if (!PyList_GET_SIZE(solved)) return 0;
    return complete_solved(self, solved, start, stop, frames) || PyList_Sort(frames);
}

static PyObject *unpacker_unpack(Unpacker *self, PyObject *bytes) {
    Packet packet;
    if (!expect(PyBytes_Check(bytes), "unpack(bytes)")) return NULL;
    prefetch(PyBytes_AS_STRING(bytes), (size_t)Py_MIN(PyBytes_GET_SIZE(bytes), MAX_PREFETCH));
    if (!parse(&self->framer, bytes, &packet)) Py_RETURN_NONE;
    PyObject *frames = PyList_New(0);
    if (frames && take(self, &packet, frames)) Py_CLEAR(frames);
    if (PyList_GET_SIZE(self->solved) && PyList_SetSlice(self->solved, 0, PY_SSIZE_T_MAX, NULL))
        Py_CLEAR(frames);
    return frames;
}

static PyObject *unpacker_repaired(Unpacker *self, PyObject *index) {
    int64_t slot;
    if (read_int(index, 0, MAX_ID, &slot)) return NULL;
    return PyBool_FromLong(mark_of(self, slot)->repaired == slot);
}

static void unpacker_dealloc(Unpacker *self) {
    PyMem_Free(self->marks);
    Py_XDECREF(self->solved);
    framer_dealloc(&self->framer);
}

static PyObject *unpacker_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords)) {
    Unpacker *self = (Unpacker *)framer_new(type, args);
    if (!self) return NULL;
    size_t places = 2, slots = (self->framer.window->mask + 1) / (size_t)self->framer.k;
    while (places < 2 * slots) places *= 2;
    self->mask = places - 1;
    self->solved = PyList_New(0);
    self->marks = PyMem_Malloc(places * sizeof(Mark));
    if (!self->solved || !self->marks) {
        Py_DECREF(self);
        return PyErr_NoMemory();
    }
    for (size_t i = 0; i < places; i++) self->marks[i] = (Mark){-1, -1};
    return (PyObject *)self;
}

static PyMethodDef methods[] = {
    {"unpack", (PyCFunction)unpacker_unpack, METH_O, NULL},
    {"repaired", (PyCFunction)unpacker_repaired, METH_O, NULL},
    {NULL},
};

PyTypeObject UnpackerType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "midaslink.fec.kernel.Unpacker",
    .tp_basicsize = sizeof(Unpacker),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = unpacker_new,
    .tp_dealloc = (destructor)unpacker_dealloc,
    .tp_methods = methods,
};
