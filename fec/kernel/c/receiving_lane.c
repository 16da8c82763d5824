/* The twin of fec/elastic/receiving_lane.py. All that it is given comes from the peer. */
#include "records.h"

#define BASE ((int64_t)1 << 34)

typedef struct {
    PyObject_HEAD
    Window *window;
    PyObject *assemble;
    Py_ssize_t size;
    char stale;
    int64_t next[2], unbroken_from[2];
} ReceivingLane;

static int malformed(const char *reason) {
    return raise_own("midaslink.fec.errors", "MalformedPacketError", reason), -1;
}

static int locate(ReceivingLane *self, int kind, uint32_t low, int count, int64_t *number) {
    *number = self->next[kind] >= 0 ? unwrap(low, self->next[kind]) : low;
    if (*number > MAX_ID / 4) return malformed("a lane's numbers have run out");
    if (*number + count > self->next[kind])
        self->next[kind] = self->unbroken_from[kind] = *number + count;
    return 0;
}

/* Append the message that this symbol is, or completes. */
static int emit(ReceivingLane *self, const uint8_t *symbol, Py_ssize_t length, PyObject *repaired,
                PyObject *messages) {
    if (length && !symbol[0])
        return append_new(messages, Py_BuildValue("y#O", symbol + 1, length - 1, repaired));
    PyObject *more = PyObject_CallFunction(self->assemble, "y#O", symbol, length, repaired);
    int status = more ? extend(messages, more) : -1;
    Py_XDECREF(more);
    return status;
}

static int emit_solved(ReceivingLane *self, PyObject *solved, int64_t but, PyObject *messages) {
    int status = 0;
    for (Py_ssize_t i = 0; !status && i < PyList_GET_SIZE(solved); i++) {
        int64_t id = PyLong_AsLongLong(PyList_GET_ITEM(solved, i));
        if (id == but) continue;
        PyObject *symbol = join_symbols(self->window, id, 1);
        if (symbol == Py_None) Py_SETREF(symbol, bytes_from(NULL, 0));
        if (!symbol) return -1;
        status = emit(self, data_of(symbol), PyBytes_GET_SIZE(symbol), Py_True, messages);
        Py_DECREF(symbol);
    }
    return status;
}

static int take_source(ReceivingLane *self, int kind, const uint8_t *record, Py_ssize_t length,
                       PyObject *resent, PyObject *solved, PyObject *messages) {
    int64_t number, next = self->next[kind];
    uint32_t low = get32(record + 2);
    if (locate(self, kind, low, 0, &number)) return -1;
    int64_t id = BASE + 2 * number + kind;
    Cell *cell = cell_of(self->window, id);
    if (number >= next) self->next[kind]++;
    else if (cell->id == id && cell->state == KNOWN) return 0;

    const uint8_t *symbol = record + SOURCE_SIZE;
    length -= SOURCE_SIZE;
    if (put_symbols(self->window, id, 1, length, (const char *)symbol, length, solved) ||
        emit(self, symbol, length, resent, messages))
        return -1;
    return emit_solved(self, solved, id, messages);
}

static int take_repair(ReceivingLane *self, int kind, const uint8_t *record, Py_ssize_t length,
                       PyObject *solved, PyObject *messages) {
    if (kind != REPAIR || length < REPAIR_HEADER_SIZE + PREFIX)
        return malformed("a repair is cut short");
    Cover cover = {record[2], {get32(record + 3), get32(record + 8)}, {record[7], record[12]}};
    int needed = 0;
    for (int k = U; k <= V; k++)
        needed |= cover.first[k] < self->unbroken_from[k] ||
                  cover.first[k] > self->next[k] - cover.count[k];
    if (!needed) return 0;
    if (!is_possible(cover)) return malformed("a repair covers an impossible range");
    for (int k = U; k <= V; k++)
        if (locate(self, k, (uint32_t)cover.first[k], cover.count[k], &cover.first[k])) return -1;

    RepairBlock room;
    const char *repair = (const char *)record + REPAIR_HEADER_SIZE;
    size_t width = (size_t)length - REPAIR_HEADER_SIZE;
    if (solve_block(self->window, repair_block(&room, cover), BASE, repair, width, solved))
        return -1;
    return emit_solved(self, solved, -1, messages);
}

static PyObject *lane_take(ReceivingLane *self, PyObject *const *args, Py_ssize_t given) {
    PyObject *record, *resent;
    if (read_arguments(args, given, "bo", &record, &resent)) return NULL;
    Py_ssize_t length = PyBytes_GET_SIZE(record);
    if (length <= SOURCE_SIZE || length > MAX_SYMBOL)
        return malformed("a record is cut short, or too long"), NULL;
    self->stale = 0;
    const uint8_t *data = data_of(record);
    int kind = get16(data) >> KIND_SHIFT;
    PyObject *solved = PyList_New(0), *messages = solved ? PyList_New(0) : NULL;
    if (messages &&
        (kind >= REPAIR ? take_repair(self, kind, data, length, solved, messages)
                        : take_source(self, kind, data, length, resent, solved, messages)))
        Py_CLEAR(messages);
    Py_XDECREF(solved);
    return messages;
}

static PyObject *lane_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords)) {
    PyObject *assemble;
    if (!PyArg_ParseTuple(args, "O", &assemble)) return NULL;
    ReceivingLane *self = (ReceivingLane *)type->tp_alloc(type, 0);
    if (!self) return NULL;
    self->assemble = Py_NewRef(assemble);
    for (int kind = U; kind <= V; kind++) self->next[kind] = self->unbroken_from[kind] = -1;
    if (!(self->window = new_window(4 * REACH, 3 * REACH))) Py_CLEAR(self);
    return (PyObject *)self;
}

static void lane_dealloc(ReceivingLane *self) {
    Py_XDECREF(self->window);
    Py_DECREF(self->assemble);
    Py_TYPE(self)->tp_free((PyObject *)self);
}

static PyMethodDef methods[] = {FASTCALL("take", lane_take), {NULL}};

static PyMemberDef members[] = {
    {"window", T_OBJECT_EX, offsetof(ReceivingLane, window), READONLY, NULL},
    {"size", T_PYSSIZET, offsetof(ReceivingLane, size), 0, NULL},
    {"stale", T_BOOL, offsetof(ReceivingLane, stale), 0, NULL},
    {NULL},
};

PyTypeObject ReceivingLaneType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "midaslink.fec.kernel.ReceivingLane",
    .tp_basicsize = sizeof(ReceivingLane),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = lane_new,
    .tp_dealloc = (destructor)lane_dealloc,
    .tp_methods = methods,
    .tp_members = members,
};
