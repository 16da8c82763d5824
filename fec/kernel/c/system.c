/* Incremental Gauss-Jordan elimination over a window's unknown symbols.
 *
 * Between calls the system is fully reduced: no row has a factor in a pivot column, and a row's
 * own pivot is an unwritten 1. So a symbol is determined exactly when its row has no factor left.
 *
 * A burst opens hundreds of columns, of which a row uses few. So columns are searched a BAND at a
 * time, as bits.
 */
#include "native.h"

#include <string.h>

typedef struct {
    int64_t oldest, newest;
} Span;

static int all_zero(const uint8_t *bytes, size_t length) {
    uint64_t any = 0;
    for (; length % sizeof any; length--) any |= bytes[length - 1];
    for (size_t at = 0; at < length; at += sizeof any) any |= word_at(bytes + at);
    return !any;
}

/* A bit for each of the BAND columns from `first` on, set if the row has a factor there. */
static uint32_t factor_bits(Window *window, const uint8_t *row, int first) {
    const uint8_t *factors = row + window->stride + first;
    uint32_t bits = 0;
    for (int at = 0; at < BAND; at += 8) bits |= nonzero_bytes(word_at(factors + at)) << at;
    return bits;
}

/* Count the rows that have a factor at the place `at`, and list them in `holders`, with their
 * columns in `holder_pivots` and those factors in `factors`. */
static int find_holders(Window *window, size_t at) {
    const Column *columns = window->columns;
    uint8_t **rows = window->holders, *factors = window->factors;
    int *pivots = window->holder_pivots, count = 0;
    for (int first = 0, used = window->used_columns; first < used; first += BAND)
        for (uint32_t bits = window->pivots[first / BAND]; bits; bits &= bits - 1) {
            int c = first + lowest_bit(bits);
            uint8_t *row = columns[c].row, factor = row[at];
            if (factor) pivots[count] = c, rows[count] = row, factors[count++] = factor;
        }
    return count;
}

static void add_multiple(Window *window, uint8_t *to, uint8_t factor, const uint8_t *row) {
    uint8_t factors[GF_ROWS] = {factor};
    gf_dot(&to, 1, &row, factors, 1, row_length(window));
}

/* Make `row`, or NULL, the equation of a column. Returns the one that it had. */
static uint8_t *swap_row(Window *window, int index, uint8_t *row) {
    uint32_t *bits = &window->pivots[index / BAND], bit = (uint32_t)1 << index % BAND;
    uint8_t *before = window->columns[index].row;
    window->columns[index].row = row;
    *bits = row ? *bits | bit : *bits & ~bit;
    return before;
}

static void free_row(Window *window, uint8_t *row) {
    window->row_count -= row != NULL;
    PyMem_Free(row);
}

static void close_column(Window *window, int index) {
    Column *column = &window->columns[index];
    cell_of(window, column->id)->state = ABSENT;
    free_row(window, swap_row(window, index, NULL));
    *column = (Column){.id = -1};
    if (index < window->first_free) window->first_free = index;
    while (window->used_columns && window->columns[window->used_columns - 1].id < 0)
        window->used_columns--;
}

/* Forget one unknown, and keep all that the system says about the others. */
void system_drop_column(Window *window, int index) {
    size_t at = window->stride + index;
    uint8_t *spent = NULL;
    for (int i = 0, count = find_holders(window, at); i < count; i++) {
        int c = window->holder_pivots[i];
        uint8_t *row = window->holders[i];
        if (spent) {
            add_multiple(window, row, gf_mul[row[at]][gf_inv[spent[at]]], spent);
        } else {
            spent = swap_row(window, c, NULL);
            spent[window->stride + c] = 1;
        }
    }
    free_row(window, spent);
    close_column(window, index);
}

/* Make a symbol an unknown. A full system gives up the one that was mentioned longest ago. */
void system_open_column(Window *window, int64_t id) {
    Column *columns = window->columns;
    int index = window->first_free;
    while (index < window->used_columns && columns[index].id >= 0) index++;
    if (index == window->max_columns) {
        index = 0;
        for (int c = 1; c < window->max_columns; c++)
            if (columns[c].last_use < columns[index].last_use) index = c;
        system_drop_column(window, index);
    }
    columns[index] = (Column){id, window->clock, NULL};
    window->first_free = index + 1;
    if (index >= window->used_columns) window->used_columns = index + 1;
    cell_of(window, id)->id = id;
    cell_of(window, id)->state = index;
}

/* Move a determined symbol to its cell. One that is no valid symbol came from corrupt input. */
static int release_if_solved(Window *window, int index, PyObject *solved) {
    Column *column = &window->columns[index];
    uint8_t *row = column->row;
    if (!all_zero(row + window->stride, row_length(window) - window->stride)) return 0;

    int64_t id = column->id;
    size_t end = PREFIX + (size_t)(row[0] << 8 | row[1]);
    int valid = end <= window->stride && all_zero(row + end, window->stride - end);
    swap_row(window, index, NULL);
    close_column(window, index);
    int status = valid ? cell_write(window, id, row + PREFIX, (int)(end - PREFIX)) : 0;
    free_row(window, row);
    return valid && !status ? append_new(solved, PyLong_FromLongLong(id)) : status;
}

static void subtract_pivots(Window *window, uint8_t *row) {
    uint8_t *factors = row + window->stride, *multiples = window->factors;
    const uint8_t **inputs = window->group_inputs;
    const Column *columns = window->columns;
    size_t count = 0;
    for (int first = 0, used = window->used_columns; first < used; first += BAND) {
        uint32_t bits = factor_bits(window, row, first) & window->pivots[first / BAND];
        for (; bits; bits &= bits - 1) {
            int c = first + lowest_bit(bits);
            inputs[count] = columns[c].row;
            multiples[count++ * GF_ROWS] = factors[c];
            factors[c] = 0;
        }
    }
    if (count) gf_dot(&row, 1, inputs, multiples, count, row_length(window));
}

/* The lowest and the highest id that a row has a factor for. Without any, `newest` is -1. */
static Span span_of(Window *window, const uint8_t *row) {
    Span span = {INT64_MAX, -1};
    for (int first = 0; first < window->used_columns; first += BAND)
        for (uint32_t bits = factor_bits(window, row, first); bits; bits &= bits - 1) {
            int64_t id = window->columns[first + lowest_bit(bits)].id;
            span = (Span){Py_MIN(span.oldest, id), Py_MAX(span.newest, id)};
        }
    return span;
}

/* Clear the place `at` in every row, with multiples of one that has a 1 there. A row that is
 * left with a factor at `witness` is not solved, which spares most of them the full test. */
static int eliminate(Window *window, const uint8_t *scaled, size_t at, size_t witness,
                     PyObject *solved) {
    int count = find_holders(window, at), status = 0;
    uint8_t **rows = window->holders;
    const int *pivots = window->holder_pivots;
    size_t length = row_length(window);
    for (int r = 0; r < count; r += GF_ROWS)
        gf_dot(rows + r, Py_MIN(count - r, GF_ROWS), &scaled, window->factors + r, 1, length);
    for (int r = 0; r < count; r++)
        if (!rows[r][witness]) status |= release_if_solved(window, pivots[r], solved);
    return status;
}

/* Add the equation in `row`, which is used up. Appends to `solved` the ids that it determines. */
int system_insert(Window *window, uint8_t *row, PyObject *solved) {
    window->eliminations++;
    subtract_pivots(window, row);
    Span span = span_of(window, row);
    if (span.newest < 0) return 0;

    int pivot = cell_of(window, span.oldest)->state;
    size_t at = window->stride + pivot;
    size_t witness = window->stride + cell_of(window, span.newest)->state;
    if (afford(window, row_size(window))) return -1;
    uint8_t *scaled = PyMem_Malloc(row_size(window));
    if (!scaled) return PyErr_NoMemory(), -1;
    window->row_count++;
    memset(scaled, 0, row_size(window)); /* calloc would pass by the allocator's fastest cache */
    add_multiple(window, scaled, gf_inv[row[at]], row);

    int status = eliminate(window, scaled, at, witness, solved);
    scaled[at] = 0;
    swap_row(window, pivot, scaled);
    return span.oldest == span.newest ? status | release_if_solved(window, pivot, solved) : status;
}
