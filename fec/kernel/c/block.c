/* Block: a matrix of coefficients, regrouped once so that the hot loop skips its zeros. */
#include "native.h"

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

static int fill(Block *self, PyObject *offsets, const uint8_t *matrix) {
    self->offsets = PyMem_Malloc(self->count * sizeof(int64_t));
    self->groups = PyMem_Malloc(self->rows * sizeof(Group));
    if (!self->offsets || !self->groups) return PyErr_NoMemory(), -1;
    for (int i = 0; i < self->count; i++) {
        PyObject *item = PyList_GET_ITEM(offsets, i);
        int overflow = !PyLong_Check(item);
        int64_t offset = overflow ? 0 : PyLong_AsLongLongAndOverflow(item, &overflow);
        if (overflow || offset <= -MAX_ID || offset >= MAX_ID)
            return PyErr_SetString(PyExc_ValueError, "an offset is out of range"), -1;
        self->offsets[i] = offset;
        if (!i || offset < self->lowest) self->lowest = offset;
        if (!i || offset > self->highest) self->highest = offset;
    }
    for (int row = 0, taken; row < self->rows; row += taken)
        if ((taken = add_group(self, matrix, row)) < 0) return -1;
    return 0;
}

static PyObject *block_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords)) {
    PyObject *offsets, *matrix;
    if (!PyArg_ParseTuple(args, "O!S", &PyList_Type, &offsets, &matrix)) return NULL;
    Block *self = (Block *)type->tp_alloc(type, 0);
    if (!self) return NULL;
    Py_ssize_t count = PyList_GET_SIZE(offsets), size = PyBytes_GET_SIZE(matrix);
    if (!count || count > MAX_COUNT || !size || size % count || size / count > MAX_COUNT) {
        PyErr_SetString(PyExc_ValueError, "the matrix needs whole rows, a column for each offset");
    } else {
        self->count = (int)count;
        self->rows = (int)(size / count);
        if (!fill(self, offsets, (const uint8_t *)PyBytes_AS_STRING(matrix)))
            return (PyObject *)self;
    }
    Py_DECREF(self);
    return NULL;
}

PyTypeObject BlockType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "midaslink.fec.kernel.Block",
    .tp_basicsize = sizeof(Block),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = block_new,
    .tp_dealloc = (destructor)block_dealloc,
};
