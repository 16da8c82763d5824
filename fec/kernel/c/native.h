/* Block and Window. fallback.py is their twin, and documents what they do. */
#ifndef MIDASLINK_NATIVE_H
#define MIDASLINK_NATIVE_H

#include "calls.h"
#include "cpu.h"
#include "gf.h"

#define PREFIX 2 /* a symbol is coded with its length in front */
#define MAX_SYMBOL 65535
#define MAX_COUNT 65536 /* of a window's cells, and of a block's rows or terms */
#define MAX_ID ((int64_t)1 << 61)
#define BAND 32 /* the columns that are searched at once, as the bits of a uint32_t */

#if GF_ALIGN % BAND
#error "a row must end with a whole band"
#endif

/* Up to GF_ROWS consecutive rows of a block, with only the terms that they use. */
typedef struct {
    int first_row, rows, count;
    int *terms;       /* indexes into the block's offsets */
    uint8_t *factors; /* count x GF_ROWS */
} Group;

typedef struct {
    PyObject_HEAD
    int rows, count, group_count;
    int64_t *offsets, lowest, highest;
    Group *groups;
    Py_ssize_t size; /* the bytes that it holds */
} Block;

enum { KNOWN = -1, ABSENT = -2 }; /* a cell's state, unless it is a column of the system */

typedef struct {
    int64_t id;
    int state, length;
    uint8_t *symbol; /* a stride, zero past its length; NULL until the cell is first written */
} Cell;

typedef struct {
    int64_t id; /* -1 while the column is free */
    uint64_t last_use;
    uint8_t *row; /* the equation whose pivot this is, or NULL */
} Column;

/* A term of a group whose symbol was not known when the block came. */
typedef struct {
    int64_t id;
    const Cell *cell;
    const uint8_t *factors; /* one for each of the group's rows */
} OpenTerm;

typedef struct {
    PyObject_HEAD
    size_t mask, stride;
    Cell *cells;
    uint8_t *zeros; /* a stride */
    size_t symbol_count, row_count;
    Py_ssize_t limit; /* on the bytes that it holds */

    int max_columns, used_columns, first_free;
    Column *columns;
    uint32_t *pivots; /* a bit for each column, set if it has a row */
    uint64_t clock; /* ticks with each block that has unknowns */
    unsigned long long eliminations;

    /* Scratch space for one call. Each list has room for `scratch_size` entries, which is at least
     * the block's terms and `max_columns`. */
    size_t scratch_size;
    OpenTerm *open_terms;         /* of a group; the lists' one allocation starts here */
    const uint8_t **inputs;       /* a symbol for each of the block's terms */
    const uint8_t **group_inputs; /* those of one gf_dot */
    uint8_t **holders;            /* the rows that have a factor in some column */
    int *holder_pivots;           /* their columns */
    int *missing;                 /* the block's terms that are not known */
    uint8_t *factors;             /* those of one gf_dot, GF_ROWS to an entry */
    uint8_t *rows;                /* GF_ROWS rows */
} Window;

extern PyTypeObject BlockType, WindowType, PackerType, UnpackerType;
extern PyTypeObject ElasticEncoderType, ReceivingLaneType;

static inline Cell *cell_of(Window *window, int64_t id) {
    return &window->cells[(size_t)id & window->mask];
}

/* A row of the system is a stride of payload, then a factor for each column. */
static inline size_t row_size(Window *window) {
    return window->stride + gf_round_up((size_t)window->max_columns);
}

static inline size_t row_length(Window *window) {
    return window->stride + gf_round_up((size_t)window->used_columns);
}

/* window.c */
size_t window_held(Window *window);
int afford(Window *window, size_t bytes);
int widen(Window *window, size_t width);
int reserve_scratch(Window *window, size_t terms);
int cell_write(Window *window, int64_t id, const uint8_t *data, int length);
int put_symbols(Window *window, int64_t first, int64_t count, int64_t size, const char *data,
                int64_t length, PyObject *solved);
PyObject *join_symbols(Window *window, int64_t first, int64_t count);

/* repairs.c */
PyObject *repairs_after(Window *window, Block *block, int64_t base, size_t lead);
int solve_block(Window *window, Block *block, int64_t base, const char *repairs, size_t width,
                PyObject *solved);
PyObject *window_combine(Window *window, PyObject *const *args, Py_ssize_t given);
PyObject *window_solve(Window *window, PyObject *const *args, Py_ssize_t given);

/* system.c */
void system_open_column(Window *window, int64_t id);
void system_drop_column(Window *window, int column);
int system_insert(Window *window, uint8_t *row, PyObject *solved);

#endif
