/* Blocks over a window: repairs from its symbols, and equations from repairs. */
#include "native.h"

#include <string.h>

typedef struct {
    int longest, unknown, expired;
} Survey;

typedef struct {
    int known, open;
} Split;

/* Point `inputs` at each term's symbol, or else at zeros, and list those `missing`. */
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
            if (id >= 0) self->missing[survey.unknown++] = i;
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

static void open_columns(Window *self, Block *block, int64_t base, int unknown) {
    self->clock++;
    for (int i = 0; i < unknown; i++) {
        int64_t id = base + block->offsets[self->missing[i]];
        Cell *cell = cell_of(self, id);
        if (cell->id == id && cell->state >= 0) self->columns[cell->state].last_use = self->clock;
    }
    for (int i = 0; i < unknown; i++) {
        int64_t id = base + block->offsets[self->missing[i]];
        Cell *cell = cell_of(self, id);
        if (cell->id > id || (cell->id == id && cell->state != ABSENT)) continue;
        if (cell->state >= 0) system_drop_column(self, cell->state);
        system_open_column(self, id);
    }
}

/* Finish a row whose payload lacks only the open terms. Earlier rows may have settled some.
 * False if it has no unknown left, or one without a column. */
static int finish_row(Window *self, int r, int open, uint8_t *row, size_t length) {
    const uint8_t **settled = self->group_inputs;
    uint8_t *multiples = self->factors, *factors = row + self->stride;
    size_t count = 0;
    int unknown = 0;
    for (const OpenTerm *term = self->open_terms; term < self->open_terms + open; term++) {
        Cell cell = *term->cell;
        uint8_t factor = term->factors[r];
        if (!factor) continue;
        if (cell.id != term->id || cell.state == ABSENT) return 0;
        if (cell.state != KNOWN) factors[cell.state] ^= factor, unknown = 1;
        else settled[count] = cell.symbol, multiples[count++ * GF_ROWS] = factor;
    }
    if (count && unknown) gf_dot(&row, 1, settled, multiples, count, length);
    return unknown;
}

/* Sort a group's terms by whether they were known when the block came: the inputs and factors of
 * those that were go to the scratch space, and the others are its open terms. */
static Split split_terms(Window *self, Block *block, int64_t base, Group *group) {
    const uint8_t *zeros = self->zeros, **inputs = self->inputs, **known = self->group_inputs;
    const uint8_t *from = group->factors;
    const int *terms = group->terms;
    uint8_t *factors = self->factors;
    Split split = {0, 0};
    for (int i = 0, count = group->count; i < count; i++, from += GF_ROWS) {
        const uint8_t *input = inputs[terms[i]];
        if (input != zeros) {
            memcpy(factors + split.known * GF_ROWS, from, GF_ROWS);
            known[split.known++] = input;
            continue;
        }
        int64_t id = base + block->offsets[terms[i]];
        if (id >= 0) self->open_terms[split.open++] = (OpenTerm){id, cell_of(self, id), from};
    }
    return split;
}

/* The rows of a group share one pass over the known symbols. */
static int solve_group(Window *self, Block *block, int64_t base, Group *group, const char *repairs,
                       size_t width, PyObject *solved) {
    Split split = split_terms(self, block, base, group);
    if (!split.open) return 0;

    size_t length = gf_round_up(width);
    uint8_t *rows[GF_ROWS];
    for (int r = 0; r < group->rows; r++) {
        rows[r] = memset(self->rows + r * row_size(self), 0, row_length(self));
        memcpy(rows[r], repairs + (group->first_row + r) * width, width);
    }
    gf_dot(rows, group->rows, self->group_inputs, self->factors, (size_t)split.known, length);
    for (int r = 0; r < group->rows; r++)
        if (finish_row(self, r, split.open, rows[r], length) &&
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
    open_columns(self, block, base, survey.unknown);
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
