/* Block: a matrix of coefficients, regrouped once so that the hot loop skips its zeros. */
#include "native.h"

#include <structmember.h>

static void block_dealloc(Block *self) {
    for (int g = 0; g < self->group_count; g++) PyMem_Free(self->groups[g].terms);
    PyMem_Free(self->groups);
    PyMem_Free(self->offsets);
    Py_TYPE(self)->tp_free((PyObject *)self);
}

/* Rows share a pass over the inputs when most of their terms are the same. */
static int alike(const uint8_t *a, const uint8_t *b, int count) {
    int both = 0, either = 0;
    for (int i = 0; i < count; i++) {
        both += a[i] && b[i];
        either += a[i] || b[i];
    }
    return 2 * both >= either;
}

static int add_group(Block *self, const uint8_t *matrix, int first_row) {
    size_t count = (size_t)self->count;
    const uint8_t *top = matrix + first_row * count;
    int rows = 1;
    while (rows < GF_ROWS && first_row + rows < self->rows &&
           alike(top, top + rows * count, self->count))
        rows++;

    int *terms = PyMem_Calloc(count, sizeof(int) + GF_ROWS);
    if (!terms) return PyErr_NoMemory(), -1;
    self->size += count * (sizeof(int) + GF_ROWS);
    Group *group = &self->groups[self->group_count++];
    *group = (Group){first_row, rows, 0, terms, (uint8_t *)(terms + count)};
    for (int i = 0; i < self->count; i++) {
        int used = 0;
        for (int r = 0; r < rows; r++)
            used |= group->factors[group->count * GF_ROWS + r] = top[r * count + i];
        if (used) terms[group->count++] = i;
    }
    return rows;
}

/* A block with room for `count` offsets, which the caller writes before `finish`. */
static Block *begin(PyTypeObject *type, int64_t count, PyObject *matrix) {
    Py_ssize_t size = PyBytes_GET_SIZE(matrix);
    if (!count || count > MAX_COUNT || !size || size % count || size / count > MAX_COUNT)
        return (Block *)refuse("the matrix needs whole rows, a column for each offset");
    Block *self = (Block *)type->tp_alloc(type, 0);
    if (!self) return NULL;
    self->count = (int)count;
    self->rows = (int)(size / count);
    self->size = sizeof(Block) + self->count * sizeof(int64_t) + self->rows * sizeof(Group);
    self->offsets = PyMem_Malloc(self->count * sizeof(int64_t));
    self->groups = PyMem_Malloc(self->rows * sizeof(Group));
    if (self->offsets && self->groups) return self;
    Py_DECREF(self);
    return (Block *)PyErr_NoMemory();
}

static PyObject *finish(Block *self, PyObject *matrix) {
    if (!self) return NULL;
    self->lowest = self->highest = self->offsets[0];
    for (int i = 1; i < self->count; i++) {
        self->lowest = Py_MIN(self->lowest, self->offsets[i]);
        self->highest = Py_MAX(self->highest, self->offsets[i]);
    }
    for (int row = 0, taken; self && row < self->rows; row += taken)
        if ((taken = add_group(self, (const uint8_t *)PyBytes_AS_STRING(matrix), row)) < 0)
            Py_CLEAR(self);
    return (PyObject *)self;
}

static PyObject *block_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords)) {
    PyObject *offsets, *matrix;
    if (!PyArg_ParseTuple(args, "O!S", &PyList_Type, &offsets, &matrix)) return NULL;
    Block *self = begin(type, PyList_GET_SIZE(offsets), matrix);
    for (int i = 0; self && i < self->count; i++)
        if (read_int(PyList_GET_ITEM(offsets, i), -MAX_ID, MAX_ID, &self->offsets[i]))
            Py_CLEAR(self);
    return finish(self, matrix);
}

static PyObject *interleaved(PyTypeObject *type, PyObject *const *args, Py_ssize_t given) {
    int64_t even, evens, odd, odds;
    if (!expect(given == 5 && PyBytes_Check(args[4]), "four numbers and bytes") ||
        read_int(args[0], -MAX_ID / 4, MAX_ID / 4, &even) ||
        read_int(args[1], 0, MAX_COUNT, &evens) ||
        read_int(args[2], -MAX_ID / 4, MAX_ID / 4, &odd) || read_int(args[3], 0, MAX_COUNT, &odds))
        return NULL;
    Block *self = begin(type, evens + odds, args[4]);
    for (int i = 0; self && i < self->count; i++)
        self->offsets[i] = i < evens ? 2 * (even + i) : 2 * (odd + i - evens) + 1;
    return finish(self, args[4]);
}

static PyMethodDef methods[] = {
    {"interleaved", (PyCFunction)(void (*)(void))interleaved, METH_FASTCALL | METH_CLASS, NULL},
    {NULL},
};

static PyMemberDef members[] = {
    {"size", T_PYSSIZET, offsetof(Block, size), READONLY, NULL},
    {NULL},
};

PyTypeObject BlockType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "midaslink.fec.kernel.Block",
    .tp_basicsize = sizeof(Block),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = block_new,
    .tp_dealloc = (destructor)block_dealloc,
    .tp_methods = methods,
    .tp_members = members,
};
