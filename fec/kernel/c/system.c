/* Incremental Gauss-Jordan elimination over a window's unknown symbols.
 *
 * Between calls the system is fully reduced: no row has a factor in a pivot column, and a row's
 * own pivot is an unwritten 1. So a symbol is determined exactly when its row has no factor left.
 */
#include "native.h"

#include <string.h>

static int all_zero(const uint8_t *bytes, size_t length) {
    uint64_t word = 0;
    for (; length >= sizeof word && !word; length -= sizeof word)
        memcpy(&word, bytes + length - sizeof word, sizeof word);
    while (length && !word) word = bytes[--length];
    return !word;
}

static void add_multiple(Window *window, uint8_t *to, uint8_t factor, const uint8_t *row) {
    uint8_t factors[GF_ROWS] = {factor};
    gf_dot(&to, 1, &row, factors, 1, row_length(window));
}

static void free_row(Window *window, uint8_t *row) {
    window->row_count -= row != NULL;
    PyMem_Free(row);
}

static void close_column(Window *window, int index) {
    Column *column = &window->columns[index];
    cell_of(window, column->id)->state = ABSENT;
    free_row(window, column->row);
    *column = (Column){.id = -1};
    if (index < window->first_free) window->first_free = index;
    while (window->used_columns && window->columns[window->used_columns - 1].id < 0)
        window->used_columns--;
}

/* Forget one unknown, and keep all that the system says about the others. */
void system_drop_column(Window *window, int index) {
    size_t at = window->stride + index;
    uint8_t *spent = NULL;
    for (int c = 0; c < window->used_columns; c++) {
        uint8_t *row = window->columns[c].row;
        if (!row || !row[at]) continue;
        if (spent) {
            add_multiple(window, row, gf_mul[row[at]][gf_inv[spent[at]]], spent);
        } else {
            spent = row;
            spent[window->stride + c] = 1;
            window->columns[c].row = NULL;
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
    column->row = NULL;
    close_column(window, index);
    int status = valid ? cell_write(window, id, row + PREFIX, (int)(end - PREFIX)) : 0;
    free_row(window, row);
    return valid && !status ? append_new(solved, PyLong_FromLongLong(id)) : status;
}

static void subtract_pivots(Window *window, uint8_t *row) {
    uint8_t *factors = row + window->stride;
    size_t count = 0;
    for (int c = 0; c < window->used_columns; c++)
        if (factors[c] && window->columns[c].row) {
            window->group_inputs[count] = window->columns[c].row;
            window->factors[count++ * GF_ROWS] = factors[c];
            factors[c] = 0;
        }
    if (count) gf_dot(&row, 1, window->group_inputs, window->factors, count, row_length(window));
}

static int oldest_unknown(Window *window, const uint8_t *factors) {
    int oldest = -1;
    for (int c = 0; c < window->used_columns; c++)
        if (factors[c] && (oldest < 0 || window->columns[c].id < window->columns[oldest].id))
            oldest = c;
    return oldest;
}

/* Clear the place `at` in every row, with multiples of one that has a 1 there. */
static int eliminate(Window *window, const uint8_t *scaled, size_t at, PyObject *solved) {
    int status = 0;
    for (int c = 0; c < window->used_columns;) {
        uint8_t *rows[GF_ROWS], factors[GF_ROWS];
        int columns[GF_ROWS], count = 0;
        for (; c < window->used_columns && count < GF_ROWS; c++) {
            uint8_t *row = window->columns[c].row;
            if (!row || !row[at]) continue;
            rows[count] = row, factors[count] = row[at], columns[count++] = c;
        }
        gf_dot(rows, count, &scaled, factors, 1, row_length(window));
        for (int r = 0; r < count; r++) status |= release_if_solved(window, columns[r], solved);
    }
    return status;
}

/* Add the equation in `row`, which is used up. Appends to `solved` the ids that it determines. */
int system_insert(Window *window, uint8_t *row, PyObject *solved) {
    window->eliminations++;
    subtract_pivots(window, row);
    int pivot = oldest_unknown(window, row + window->stride);
    if (pivot < 0) return 0;

    size_t at = window->stride + pivot;
    if (afford(window, row_size(window))) return -1;
    uint8_t *scaled = PyMem_Calloc(1, row_size(window));
    if (!scaled) return PyErr_NoMemory(), -1;
    window->row_count++;
    add_multiple(window, scaled, gf_inv[row[at]], row);

    int status = eliminate(window, scaled, at, solved);
    scaled[at] = 0;
    window->columns[pivot].row = scaled;
    return status | release_if_solved(window, pivot, solved);
}
