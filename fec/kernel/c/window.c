/* Window: a ring of symbols by id. Every size and index from Python is checked here. */
#include "native.h"

#include <string.h>
#include <structmember.h>

/* Memory */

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
static int widen(Window *self, size_t width) {
    if (width <= self->stride) return 0;
    size_t stride = gf_round_up(width);
    uint8_t *symbols = PyMem_Calloc(self->mask + 2, stride);
    uint8_t *rows = PyMem_Calloc(GF_ROWS, row_size(self) - self->stride + stride);
    if (!symbols || !rows || widen_rows(self, stride)) {
        PyMem_Free(symbols);
        PyMem_Free(rows);
        return PyErr_NoMemory(), -1;
    }
    for (size_t i = 0; i <= self->mask; i++)
        if (self->cells[i].length)
            memcpy(symbols + i * stride, self->symbols + i * self->stride, self->stride);
    PyMem_Free(self->symbols);
    PyMem_Free(self->rows);
    self->symbols = symbols;
    self->rows = rows;
    self->stride = stride;
    return 0;
}

static int reserve_scratch(Window *self, size_t terms) {
    if (terms <= self->scratch_size) return 0;
    const uint8_t **inputs = PyMem_Calloc(terms, 2 * sizeof(uint8_t *) + GF_ROWS);
    if (!inputs) return PyErr_NoMemory(), -1;
    PyMem_Free(self->inputs);
    self->inputs = inputs;
    self->group_inputs = inputs + terms;
    self->factors = (uint8_t *)(inputs + 2 * terms);
    self->scratch_size = terms;
    return 0;
}

static void window_dealloc(Window *self) {
    for (int c = 0; c < self->used_columns; c++) PyMem_Free(self->columns[c].row);
    PyMem_Free(self->columns);
    PyMem_Free(self->cells);
    PyMem_Free(self->symbols);
    PyMem_Free(self->inputs);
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
    self->cells = PyMem_Malloc(capacity * sizeof(Cell));
    self->columns = PyMem_Malloc(unknowns * sizeof(Column));
    if (self->cells && self->columns) {
        for (size_t i = 0; i < capacity; i++) self->cells[i] = (Cell){-1, ABSENT, 0};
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

void cell_write(Window *self, int64_t id, const uint8_t *data, int length) {
    Cell *cell = cell_of(self, id);
    uint8_t *symbol = symbol_of(self, id);
    write_symbol(symbol, data, length);
    if (cell->length > length) memset(symbol + PREFIX + length, 0, (size_t)(cell->length - length));
    *cell = (Cell){id, KNOWN, length};
}

static int put_symbol(Window *self, int64_t id, const uint8_t *data, int length, PyObject *solved) {
    Cell *cell = cell_of(self, id);
    if (cell->id > id || (cell->id == id && cell->state == KNOWN)) return 0;
    if (cell->state >= 0 && cell->id < id) system_drop_column(self, cell->state);
    if (cell->state < 0) return cell_write(self, id, data, length), 0;

    uint8_t *row = memset(self->rows, 0, row_length(self));
    write_symbol(row, data, length);
    row[self->stride + cell->state] = 1;
    return system_insert(self, row, solved);
}

PyObject *put_symbols(Window *self, int64_t first, int64_t count, int64_t size, PyObject *bytes) {
    const uint8_t *data = (const uint8_t *)PyBytes_AS_STRING(bytes);
    int64_t left = PyBytes_GET_SIZE(bytes);
    if (left > count * size) return refuse("the data is longer than its symbols");

    PyObject *solved = PyList_New(0);
    if (solved && widen(self, PREFIX + (size_t)size)) Py_CLEAR(solved);
    for (int64_t id = first; solved && id < first + count; id++) {
        int length = (int)(left < size ? left : size);
        if (put_symbol(self, id, data, length, solved)) Py_CLEAR(solved);
        data += length;
        left -= length;
    }
    return solved;
}

static PyObject *window_put(Window *self, PyObject *const *args, Py_ssize_t given) {
    int64_t first, count, size;
    if (!expect(given == 4 && PyBytes_Check(args[3]), "put(first, count, size, bytes)") ||
        read_int(args[0], 0, MAX_ID, &first) || read_int(args[1], 0, MAX_COUNT, &count) ||
        read_int(args[2], 0, MAX_SYMBOL, &size))
        return NULL;
    return put_symbols(self, first, count, size, args[3]);
}

static PyObject *window_get(Window *self, PyObject *const *args, Py_ssize_t given) {
    int64_t first, count;
    if (!expect(given == 2, "get(first, count)") || read_int(args[0], 0, MAX_ID, &first) ||
        read_int(args[1], 0, MAX_COUNT, &count))
        return NULL;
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
        memcpy(to, symbol_of(self, id) + PREFIX, length);
        to += length;
    }
    return joined;
}

/* Equations */

typedef struct {
    int longest, unknown, expired;
} Survey;

/* Point `inputs` at each term's symbol, or at zeros where it is not known. */
static Survey gather(Window *self, Block *block, int64_t base) {
    const uint8_t *symbols = self->symbols, **inputs = self->inputs;
    const size_t mask = self->mask, stride = self->stride;
    const Cell *cells = self->cells;
    Survey survey = {0, 0, 0};
    const int64_t *offsets = block->offsets;
    for (int i = 0, count = block->count; i < count; i++) {
        int64_t id = base + offsets[i];
        size_t index = (size_t)id & mask;
        if (cells[index].id == id && cells[index].state == KNOWN) {
            if (cells[index].length > survey.longest) survey.longest = cells[index].length;
        } else {
            survey.unknown += id >= 0;
            survey.expired += id >= 0 && cells[index].id > id;
            index = mask + 1;
        }
        inputs[i] = symbols + index * stride;
    }
    return survey;
}

static void accumulate(Window *self, Group *group, uint8_t *const *rows, size_t length) {
    const uint8_t **inputs = self->inputs, **chosen = self->group_inputs;
    const int *terms = group->terms, count = group->count;
    for (int i = 0; i < count; i++) chosen[i] = inputs[terms[i]];
    gf_dot(rows, group->rows, chosen, group->factors, (size_t)count, length);
}

/* New bytes that end with the block's repairs, after `lead` bytes for the caller to fill. */
PyObject *repairs_after(Window *self, Block *block, int64_t base, size_t lead) {
    if (reserve_scratch(self, (size_t)block->count)) return NULL;
    Survey survey = gather(self, block, base);
    if (survey.unknown) return refuse("a symbol of the block is not in the window");

    size_t width = PREFIX + (size_t)survey.longest, length = gf_round_up(width);
    PyObject *bytes = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)(lead + block->rows * width));
    if (!bytes) return NULL;
    char *repairs = PyBytes_AS_STRING(bytes) + lead;
    uint8_t *rows[GF_ROWS];
    for (int r = 0; r < GF_ROWS; r++) rows[r] = self->rows + r * length;
    for (Group *group = block->groups; group < block->groups + block->group_count; group++) {
        memset(self->rows, 0, group->rows * length);
        accumulate(self, group, rows, length);
        for (int r = 0; r < group->rows; r++)
            memcpy(repairs + (group->first_row + r) * width, rows[r], width);
    }
    return bytes;
}

static PyObject *window_combine(Window *self, PyObject *const *args, Py_ssize_t given) {
    int64_t base;
    if (!expect(given == 2 && Py_IS_TYPE(args[0], &BlockType), "combine(block, base)") ||
        read_int(args[1], 0, MAX_ID, &base))
        return NULL;
    return repairs_after(self, (Block *)args[0], base, 0);
}

static void open_columns(Window *self, Block *block, int64_t base) {
    self->clock++;
    for (int i = 0; i < block->count; i++) {
        int64_t id = base + block->offsets[i];
        Cell *cell = cell_of(self, id);
        if (cell->id == id && cell->state >= 0) self->columns[cell->state].last_use = self->clock;
    }
    for (int i = 0; i < block->count; i++) {
        int64_t id = base + block->offsets[i];
        Cell *cell = cell_of(self, id);
        if (id < 0 || cell->id > id || (cell->id == id && cell->state != ABSENT)) continue;
        if (cell->state >= 0) system_drop_column(self, cell->state);
        system_open_column(self, id);
    }
}

/* Turn one repair into a row over the unknowns. False if it has none, or one without a column. */
static int build_row(Window *self, Block *block, int64_t base, Group *group, int r,
                     const char *repair, size_t width) {
    uint8_t *row = memset(self->rows, 0, row_length(self));
    size_t known = 0, unknown = 0;
    for (int i = 0; i < group->count; i++) {
        int64_t id = base + block->offsets[group->terms[i]];
        uint8_t factor = group->factors[i * GF_ROWS + r];
        Cell *cell = cell_of(self, id);
        if (id < 0 || !factor) continue;
        if (cell->id != id || cell->state == ABSENT) return 0;
        if (cell->state == KNOWN) {
            self->inputs[known] = symbol_of(self, id);
            self->factors[known++ * GF_ROWS] = factor;
        } else {
            row[self->stride + cell->state] ^= factor;
            unknown++;
        }
    }
    if (!unknown) return 0;
    memcpy(row, repair, width);
    gf_dot(&row, 1, self->inputs, self->factors, known, gf_round_up(width));
    return 1;
}

static PyObject *window_solve(Window *self, PyObject *const *args, Py_ssize_t given) {
    int64_t base;
    if (!expect(given == 3 && Py_IS_TYPE(args[0], &BlockType) && PyBytes_Check(args[2]),
                "solve(block, base, bytes)") ||
        read_int(args[1], 0, MAX_ID, &base))
        return NULL;
    Block *block = (Block *)args[0];
    if (reserve_scratch(self, (size_t)block->count)) return NULL;
    size_t size = (size_t)PyBytes_GET_SIZE(args[2]), width = size / block->rows;
    if (size % block->rows || width < PREFIX || width > PREFIX + MAX_SYMBOL)
        return refuse("the repairs do not match the block's rows");

    PyObject *solved = PyList_New(0);
    if (!solved) return NULL;
    Survey survey = gather(self, block, base);
    if (!survey.unknown || survey.expired || PREFIX + (size_t)survey.longest > width) return solved;
    if (widen(self, width)) goto failed;
    open_columns(self, block, base);
    for (Group *group = block->groups; group < block->groups + block->group_count; group++)
        for (int r = 0; r < group->rows; r++) {
            const char *repair = PyBytes_AS_STRING(args[2]) + (group->first_row + r) * width;
            if (build_row(self, block, base, group, r, repair, width) &&
                system_insert(self, self->rows, solved))
                goto failed;
        }
    return solved;
failed:
    Py_DECREF(solved);
    return NULL;
}

#define METHOD(name) {#name, (PyCFunction)(void (*)(void))window_##name, METH_FASTCALL, NULL}

static PyMethodDef methods[] = {
    METHOD(put), METHOD(get), METHOD(combine), METHOD(solve), METHOD(packets), {NULL},
};

static PyMemberDef members[] = {
    {"eliminations", T_ULONGLONG, offsetof(Window, eliminations), READONLY, NULL},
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
};
