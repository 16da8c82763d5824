/* Blocks over a window: repairs from its symbols, and equations from repairs. */
#include "native.h"

#include <string.h>

typedef struct {
    int longest, unknown, expired;
} Survey;

/* Point `inputs` at each term's symbol, or at zeros where it is not known. */
static Survey gather(Window *self, Block *block, int64_t base) {
    const uint8_t *zeros = self->zeros, **inputs = self->inputs;
    const size_t mask = self->mask;
    const Cell *cells = self->cells;
    Survey survey = {0, 0, 0};
    const int64_t *offsets = block->offsets;
    for (int i = 0, count = block->count; i < count; i++) {
        int64_t id = base + offsets[i];
        size_t index = (size_t)id & mask;
        if (cells[index].id == id && cells[index].state == KNOWN) {
            if (cells[index].length > survey.longest) survey.longest = cells[index].length;
            inputs[i] = cells[index].symbol;
        } else {
            survey.unknown += id >= 0;
            survey.expired += id >= 0 && cells[index].id > id;
            inputs[i] = zeros;
        }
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

PyObject *window_combine(Window *self, PyObject *const *args, Py_ssize_t given) {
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

/* Finish a row whose payload lacks only the terms that were unknown when the block came. Earlier
 * rows may have settled some. False if it has no unknown left, or one without a column. */
static int finish_row(Window *self, Block *block, int64_t base, Group *group, int r, int open,
                      uint8_t *row, size_t length) {
    int unknown = 0;
    for (const int *at = self->open_terms; at < self->open_terms + open; at++) {
        int64_t id = base + block->offsets[group->terms[*at]];
        const uint8_t factor[GF_ROWS] = {group->factors[*at * GF_ROWS + r]};
        Cell *cell = cell_of(self, id);
        const uint8_t *symbol = cell->symbol;
        if (!*factor) continue;
        if (cell->id != id || cell->state == ABSENT) return 0;
        if (cell->state == KNOWN) gf_dot(&row, 1, &symbol, factor, 1, length);
        else row[self->stride + cell->state] ^= *factor, unknown = 1;
    }
    return unknown;
}

/* The rows of a group share one pass over the known symbols. */
static int solve_group(Window *self, Block *block, int64_t base, Group *group, const char *repairs,
                       size_t width, PyObject *solved) {
    const uint8_t *zeros = self->zeros;
    int open = 0;
    for (int i = 0; i < group->count; i++)
        if (self->inputs[group->terms[i]] == zeros && base + block->offsets[group->terms[i]] >= 0)
            self->open_terms[open++] = i;
    if (!open) return 0;

    uint8_t *rows[GF_ROWS];
    for (int r = 0; r < group->rows; r++) {
        rows[r] = memset(self->rows + r * row_size(self), 0, row_length(self));
        memcpy(rows[r], repairs + (group->first_row + r) * width, width);
    }
    accumulate(self, group, rows, gf_round_up(width));
    for (int r = 0; r < group->rows; r++)
        if (finish_row(self, block, base, group, r, open, rows[r], gf_round_up(width)) &&
            system_insert(self, rows[r], solved))
            return -1;
    return 0;
}

/* Take in the block's repairs, each `width` bytes long. Appends to `solved` what they determine. */
int solve_block(Window *self, Block *block, int64_t base, const char *repairs, size_t width,
                PyObject *solved) {
    if (reserve_scratch(self, (size_t)block->count)) return -1;
    Survey survey = gather(self, block, base);
    if (!survey.unknown || survey.expired || PREFIX + (size_t)survey.longest > width) return 0;
    if (width > self->stride) {
        if (widen(self, width)) return -1;
        gather(self, block, base); /* the symbols have moved */
    }
    open_columns(self, block, base);
    for (Group *group = block->groups; group < block->groups + block->group_count; group++)
        if (solve_group(self, block, base, group, repairs, width, solved)) return -1;
    return 0;
}

PyObject *window_solve(Window *self, PyObject *const *args, Py_ssize_t given) {
    int64_t base;
    if (!expect(given == 3 && Py_IS_TYPE(args[0], &BlockType) && PyBytes_Check(args[2]),
                "solve(block, base, bytes)") ||
        read_int(args[1], 0, MAX_ID, &base))
        return NULL;
    Block *block = (Block *)args[0];
    size_t size = (size_t)PyBytes_GET_SIZE(args[2]), width = size / block->rows;
    if (size % block->rows || width < PREFIX || width > PREFIX + MAX_SYMBOL)
        return refuse("the repairs do not match the block's rows");

    PyObject *solved = PyList_New(0);
    if (solved && solve_block(self, block, base, PyBytes_AS_STRING(args[2]), width, solved))
        Py_CLEAR(solved);
    return solved;
}
