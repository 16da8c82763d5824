/* The twin of fec/elastic/lane.py, which explains the code. */
#include <math.h>

#include "queue.h"
#include "records.h"

#define PAD 0.0005

typedef struct {
    PyObject_HEAD
    int number;
    int64_t counts[2];
    uint64_t checks;
    Window *window;
    Queue unrepaired, creditors, unlayered;
    Queue ceiling_ends, ceilings; /* in step */
    double checks_owed, last_check_at;
} Lane;

static PyObject *store(Lane *self, int kind, PyObject *symbol) {
    Py_ssize_t length = PyBytes_GET_SIZE(symbol);
    int64_t number = self->counts[kind]++;
    if (length > MAX_SYMBOL) return refuse("a symbol is too long");
    if (widen(self->window, PREFIX + (size_t)length) ||
        cell_write(self->window, 2 * number + kind, data_of(symbol), (int)length))
        return NULL;
    PyObject *record = bytes_from(NULL, SOURCE_SIZE + length);
    if (!record) return NULL;
    put16(data_of(record), (uint16_t)(kind << KIND_SHIFT | self->number));
    put32(data_of(record) + 2, (uint32_t)number);
    memcpy(data_of(record) + SOURCE_SIZE, data_of(symbol), (size_t)length);
    return record;
}

static PyObject *record(Lane *self, int row, int64_t u, int64_t u_count, int64_t v) {
    Cover cover = {row, {u, v}, {(int)u_count, (int)Py_MIN(self->counts[V] - v, INT_MAX)}};
    if (!is_possible(cover)) return refuse("a repair would cover an impossible range");
    RepairBlock room;
    PyObject *record = repairs_after(self->window, repair_block(&room, cover), 0, REPAIR_HEADER_SIZE);
    if (!record) return NULL;
    uint8_t *header = data_of(record);
    put16(header, (uint16_t)(REPAIR << KIND_SHIFT | self->number));
    header[2] = (uint8_t)row;
    for (int kind = U; kind <= V; kind++) {
        put32(header + 3 + 5 * kind, (uint32_t)cover.first[kind]);
        header[7 + 5 * kind] = (uint8_t)cover.count[kind];
    }
    return record;
}

/* Whether one more v keeps the guarantee, or -1. */
static int covered(Lane *self, double now, double outage_end) {
    Queue *creditors = &self->creditors, *ends = &self->ceiling_ends, *ceilings = &self->ceilings;
    double v_count = (double)self->counts[V];
    while (creditors->length && queue_first(creditors) <= outage_end) queue_drop_first(creditors);
    double ceiling = v_count + (double)creditors->length;
    if (ends->length) outage_end = Py_MAX(outage_end, queue_last(ends));
    while (ends->length && queue_last(ceilings) >= ceiling)
        queue_drop_last(ends), queue_drop_last(ceilings);
    if (queue_add(ends, outage_end)) return -1;
    if (queue_add(ceilings, ceiling)) return queue_drop_last(ends), -1;
    while (ends->length > 1 && queue_first(ends) < now)
        queue_drop_first(ends), queue_drop_first(ceilings);
    return v_count < queue_first(ceilings) && self->unrepaired.length &&
           v_count - queue_first(&self->unrepaired) < REACH;
}

static PyObject *lane_add(Lane *self, PyObject *const *args, Py_ssize_t given) {
    PyObject *symbol;
    double now, burst, due;
    if (read_arguments(args, given, "bfff", &symbol, &now, &burst, &due)) return NULL;
    int is_v = covered(self, now, now + burst + PAD);
    if (is_v < 0) return NULL;
    if (!is_v && (queue_add(&self->unrepaired, (double)self->counts[V]) ||
                  queue_add(&self->creditors, due)))
        return NULL;
    return Py_BuildValue("NO", store(self, is_v ? V : U, symbol), is_v ? Py_False : Py_True);
}

static PyObject *lane_add_unlayered(Lane *self, PyObject *const *args, Py_ssize_t given) {
    PyObject *symbol;
    double due;
    if (read_arguments(args, given, "bf", &symbol, &due)) return NULL;
    if (self->unlayered.length == REACH) queue_drop_first(&self->unlayered);
    return queue_add(&self->unlayered, due) ? NULL : store(self, V, symbol);
}

static PyObject *nothing_to_cover(void) {
    PyErr_SetString(PyExc_IndexError, "no symbol awaits a repair");
    return NULL;
}

static PyObject *lane_repair(Lane *self, PyObject *Py_UNUSED(ignored)) {
    Queue *unrepaired = &self->unrepaired;
    if (!unrepaired->length) return nothing_to_cover();
    int64_t u = self->counts[U] - (int64_t)unrepaired->length, v = (int64_t)queue_first(unrepaired);
    queue_drop_first(unrepaired);
    return record(self, (int)((uint64_t)u % REACH), u, 1, v);
}

static PyObject *lane_check(Lane *self, PyObject *argument) {
    double now;
    if (read_float(argument, &now)) return NULL;
    int row = (int)(-++self->checks % REACH);
    int64_t waiting = (int64_t)self->unrepaired.length, u = self->counts[U] - waiting;
    if (waiting) return record(self, row, u, waiting, (int64_t)queue_first(&self->unrepaired));
    Queue *unlayered = &self->unlayered;
    while (unlayered->length && queue_first(unlayered) < now) queue_drop_first(unlayered);
    if (!unlayered->length) return nothing_to_cover();
    return record(self, row, u, 0, self->counts[V] - (int64_t)unlayered->length);
}

static PyObject *lane_cancel_repairs(Lane *self, PyObject *Py_UNUSED(ignored)) {
    self->unrepaired.length = self->creditors.length = 0;
    self->last_check_at = INFINITY;
    Py_RETURN_NONE;
}

static int renew_window(Lane *self) {
    Window *window = new_window(2 * REACH, 1);
    if (window) Py_XSETREF(self->window, window);
    return window ? 0 : -1;
}

static PyObject *lane_release_memory(Lane *self, PyObject *Py_UNUSED(ignored)) {
    self->unlayered.length = 0;
    return renew_window(self) ? NULL : Py_NewRef(Py_None);
}

static PyObject *lane_size(Lane *self, void *Py_UNUSED(closure)) {
    return PyObject_GetAttrString((PyObject *)self->window, "size");
}

static PyObject *lane_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords)) {
    int number;
    unsigned first = 0;
    if (!PyArg_ParseTuple(args, "i|I", &number, &first)) return NULL;
    if (number < 0 || number >> KIND_SHIFT) return refuse("a lane's number is out of range");
    Lane *self = (Lane *)type->tp_alloc(type, 0);
    if (!self) return NULL;
    self->number = number;
    self->counts[U] = self->counts[V] = first;
    self->last_check_at = INFINITY;
    if (renew_window(self)) Py_CLEAR(self);
    return (PyObject *)self;
}

static void lane_dealloc(Lane *self) {
    Queue *queues[] = {&self->unrepaired, &self->creditors, &self->unlayered, &self->ceiling_ends,
                       &self->ceilings};
    for (size_t i = 0; i < Py_ARRAY_LENGTH(queues); i++) PyMem_Free(queues[i]->items);
    Py_XDECREF(self->window);
    Py_TYPE(self)->tp_free((PyObject *)self);
}

static PyMethodDef methods[] = {
    FASTCALL("add", lane_add),
    FASTCALL("add_unlayered", lane_add_unlayered),
    {"repair", (PyCFunction)lane_repair, METH_NOARGS, NULL},
    {"check", (PyCFunction)lane_check, METH_O, NULL},
    {"cancel_repairs", (PyCFunction)lane_cancel_repairs, METH_NOARGS, NULL},
    {"release_memory", (PyCFunction)lane_release_memory, METH_NOARGS, NULL},
    {NULL},
};

static PyMemberDef members[] = {
    {"waiting", T_PYSSIZET, offsetof(Lane, unrepaired.length), READONLY, NULL},
    {"checks_owed", T_DOUBLE, offsetof(Lane, checks_owed), 0, NULL},
    {"last_check_at", T_DOUBLE, offsetof(Lane, last_check_at), 0, NULL},
    {NULL},
};

static PyGetSetDef properties[] = {{"size", (getter)lane_size, NULL, NULL, NULL}, {NULL}};

PyTypeObject LaneType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "midaslink.fec.kernel.Lane",
    .tp_basicsize = sizeof(Lane),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = lane_new,
    .tp_dealloc = (destructor)lane_dealloc,
    .tp_methods = methods,
    .tp_members = members,
    .tp_getset = properties,
};
