/* Window: a ring of symbols by id. Every size and index from Python is checked here. */
#include "native.h"

#include <string.h>
#include <structmember.h>

/* Memory */

#define ALLOCATION 16 /* about what the allocator adds to each symbol and row */
#define SCRATCH_TERM (sizeof(OpenTerm) + 3 * sizeof(uint8_t *) + 2 * sizeof(int) + GF_ROWS)

static size_t pivots_size(Window *self) {
    return ((size_t)self->max_columns / BAND + 1) * sizeof(uint32_t);
}

size_t window_held(Window *self) {
    return sizeof(Window) + (self->mask + 1) * sizeof(Cell) + self->max_columns * sizeof(Column) +
           pivots_size(self) + self->scratch_size * SCRATCH_TERM +
           (self->symbol_count + 1) * (self->stride + ALLOCATION) +
           (self->row_count + GF_ROWS) * (row_size(self) + ALLOCATION);
}

/* Ask before allocating for symbols or rows. */
int afford(Window *self, size_t bytes) {
    return (Py_ssize_t)(window_held(self) + bytes) > self->limit ? (PyErr_NoMemory(), -1) : 0;
}

static int widen_symbols(Window *self, size_t stride) {
    for (Cell *cell = self->cells; cell <= self->cells + self->mask; cell++) {
        if (!cell->symbol) continue;
        uint8_t *symbol = PyMem_Realloc(cell->symbol, stride);
        if (!symbol) return -1;
        memset(symbol + self->stride, 0, stride - self->stride);
        cell->symbol = symbol;
    }
    return 0;
}

static int widen_rows(Window *self, size_t stride) {
    size_t factors = row_size(self) - self->stride;
    for (int c = 0; c < self->used_columns; c++) {
        if (!self->columns[c].row) continue;
        uint8_t *row = PyMem_Realloc(self->columns[c].row, stride + factors);
        if (!row) return -1;
        self->columns[c].row = row;
    }
    for (int c = 0; c < self->used_columns; c++) {
        uint8_t *row = self->columns[c].row;
        if (!row) continue;
        memmove(row + stride, row + self->stride, factors);
        memset(row + self->stride, 0, stride - self->stride);
    }
    return 0;
}

/* Make room for coded symbols of `width` bytes. */
int widen(Window *self, size_t width) {
    if (width <= self->stride) return 0;
    size_t stride = gf_round_up(width);
    if (afford(self, (self->symbol_count + self->row_count) * (stride - self->stride))) return -1;
    uint8_t *zeros = PyMem_Calloc(1, stride);
    uint8_t *rows = PyMem_Calloc(GF_ROWS, row_size(self) - self->stride + stride);
    if (!zeros || !rows || widen_symbols(self, stride) || widen_rows(self, stride)) {
        PyMem_Free(zeros);
        PyMem_Free(rows);
        return PyErr_NoMemory(), -1;
    }
    PyMem_Free(self->zeros);
    PyMem_Free(self->rows);
    self->zeros = zeros;
    self->rows = rows;
    self->stride = stride;
    return 0;
}

int reserve_scratch(Window *self, size_t terms) {
    if (terms <= self->scratch_size) return 0;
    OpenTerm *open_terms = PyMem_Calloc(terms, SCRATCH_TERM);
    if (!open_terms) return PyErr_NoMemory(), -1;
    PyMem_Free(self->open_terms);
    self->open_terms = open_terms;
    self->inputs = (const uint8_t **)(open_terms + terms);
    self->group_inputs = self->inputs + terms;
    self->holders = (uint8_t **)(self->group_inputs + terms);
    self->holder_pivots = (int *)(self->holders + terms);
    self->missing = self->holder_pivots + terms;
    self->factors = (uint8_t *)(self->missing + terms);
    self->scratch_size = terms;
    return 0;
}

static void window_dealloc(Window *self) {
    for (int c = 0; c < self->used_columns; c++) PyMem_Free(self->columns[c].row);
    PyMem_Free(self->columns);
    PyMem_Free(self->pivots);
    for (size_t i = 0; self->symbol_count && i <= self->mask; i++)
        PyMem_Free(self->cells[i].symbol);
    PyMem_Free(self->cells);
    PyMem_Free(self->zeros);
    PyMem_Free(self->open_terms);
    PyMem_Free(self->rows);
    Py_TYPE(self)->tp_free((PyObject *)self);
}

static PyObject *window_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords)) {
    PyObject *first, *second;
    int64_t wanted, unknowns;
    if (!PyArg_ParseTuple(args, "OO", &first, &second) || read_int(first, 1, MAX_COUNT, &wanted) ||
        read_int(second, 1, MAX_COUNT, &unknowns))
        return NULL;
    size_t capacity = 1;
    while (capacity < (size_t)wanted) capacity *= 2;

    Window *self = (Window *)type->tp_alloc(type, 0);
    if (!self) return NULL;
    self->mask = capacity - 1;
    self->max_columns = (int)unknowns;
    self->limit = PY_SSIZE_T_MAX;
    self->cells = PyMem_Malloc(capacity * sizeof(Cell));
    self->columns = PyMem_Malloc(unknowns * sizeof(Column));
    self->pivots = PyMem_Calloc(1, pivots_size(self));
    if (self->cells && self->columns && self->pivots) {
        for (size_t i = 0; i < capacity; i++) self->cells[i] = (Cell){-1, ABSENT, 0, NULL};
        if (!widen(self, PREFIX) && !reserve_scratch(self, unknowns)) return (PyObject *)self;
    }
    Py_DECREF(self);
    return PyErr_NoMemory();
}

/* Symbols */

static void write_symbol(uint8_t *to, const uint8_t *data, int length) {
    to[0] = (uint8_t)(length >> 8);
    to[1] = (uint8_t)length;
    memcpy(to + PREFIX, data, (size_t)length);
}

static int allocate_symbol(Window *self, Cell *cell) {
    if (afford(self, self->stride)) return -1;
    if (!(cell->symbol = PyMem_Calloc(1, self->stride))) return PyErr_NoMemory(), -1;
    self->symbol_count++;
    return 0;
}

inline int cell_write(Window *self, int64_t id, const uint8_t *data, int length) {
    Cell *cell = cell_of(self, id);
    if (!cell->symbol && allocate_symbol(self, cell)) return -1;
    uint8_t *symbol = cell->symbol;
    if (cell->length > length) memset(symbol + PREFIX + length, 0, (size_t)(cell->length - length));
    *cell = (Cell){id, KNOWN, length, symbol};
    write_symbol(symbol, data, length);
    return 0;
}

static int put_symbol(Window *self, int64_t id, const uint8_t *data, int length, PyObject *solved) {
    Cell *cell = cell_of(self, id);
    if (cell->id > id || (cell->id == id && cell->state == KNOWN)) return 0;
    if (cell->state >= 0 && cell->id < id) system_drop_column(self, cell->state);
    if (cell->state < 0) return cell_write(self, id, data, length);

    uint8_t *row = memset(self->rows, 0, row_length(self));
    write_symbol(row, data, length);
    row[self->stride + cell->state] = 1;
    return system_insert(self, row, solved);
}

/* Store `left` bytes as `count` symbols of up to `size`. Appends to `solved` what they settle. */
int put_symbols(Window *self, int64_t first, int64_t count, int64_t size, const char *data,
                int64_t left, PyObject *solved) {
    if (widen(self, PREFIX + (size_t)size)) return -1;
    for (int64_t id = first; id < first + count; id++) {
        int length = (int)(left < size ? left : size);
        if (put_symbol(self, id, (const uint8_t *)data, length, solved)) return -1;
        data += length;
        left -= length;
    }
    return 0;
}

static PyObject *window_put(Window *self, PyObject *const *args, Py_ssize_t given) {
    int64_t first, count, size;
    if (!expect(given == 4 && PyBytes_Check(args[3]), "put(first, count, size, bytes)") ||
        read_int(args[0], 0, MAX_ID, &first) || read_int(args[1], 0, MAX_COUNT, &count) ||
        read_int(args[2], 0, MAX_SYMBOL, &size))
        return NULL;
    int64_t length = PyBytes_GET_SIZE(args[3]);
    if (length > count * size) return refuse("the data is longer than its symbols");
    PyObject *solved = PyList_New(0);
    if (solved && put_symbols(self, first, count, size, PyBytes_AS_STRING(args[3]), length, solved))
        Py_CLEAR(solved);
    return solved;
}

/* The bytes of consecutive symbols, or None unless all are known. */
PyObject *join_symbols(Window *self, int64_t first, int64_t count) {
    Py_ssize_t total = 0;
    for (int64_t id = first + count - 1; id >= first; id--) {
        Cell *cell = cell_of(self, id);
        if (cell->id != id || cell->state != KNOWN) Py_RETURN_NONE;
        total += cell->length;
    }
    PyObject *joined = PyBytes_FromStringAndSize(NULL, total);
    if (!joined) return NULL;
    char *to = PyBytes_AS_STRING(joined);
    for (int64_t id = first; id < first + count; id++) {
        size_t length = (size_t)cell_of(self, id)->length;
        memcpy(to, cell_of(self, id)->symbol + PREFIX, length);
        to += length;
    }
    return joined;
}

static PyObject *window_get(Window *self, PyObject *const *args, Py_ssize_t given) {
    int64_t first, count;
    if (!expect(given == 2, "get(first, count)") || read_int(args[0], 0, MAX_ID, &first) ||
        read_int(args[1], 0, MAX_COUNT, &count))
        return NULL;
    return join_symbols(self, first, count);
}

static PyObject *window_size(Window *self, void *Py_UNUSED(closure)) {
    return PyLong_FromSize_t(window_held(self));
}

#define METHOD(name) {#name, (PyCFunction)(void (*)(void))window_##name, METH_FASTCALL, NULL}

static PyMethodDef methods[] = {
    METHOD(put), METHOD(get), METHOD(combine), METHOD(solve), {NULL},
};

static PyMemberDef members[] = {
    {"eliminations", T_ULONGLONG, offsetof(Window, eliminations), READONLY, NULL},
    {"limit", T_PYSSIZET, offsetof(Window, limit), 0, NULL},
    {NULL},
};

static PyGetSetDef properties[] = {
    {"size", (getter)window_size, NULL, NULL, NULL},
    {NULL},
};

PyTypeObject WindowType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "midaslink.fec.kernel.Window",
    .tp_basicsize = sizeof(Window),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = window_new,
    .tp_dealloc = (destructor)window_dealloc,
    .tp_methods = methods,
    .tp_members = members,
    .tp_getset = properties,
};
