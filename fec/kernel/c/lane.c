#include "lane.h"

#include <math.h>

#define PAD 0.0005

Lane *lane_new(int number, uint32_t first) {
    Lane *self = PyMem_Malloc(sizeof(Lane));
    if (!self) return (Lane *)PyErr_NoMemory();
    *self = (Lane){.number = number, .counts = {first, first}, .last_check_at = INFINITY};
    return lane_release_memory(self) ? (lane_free(self), NULL) : self;
}

void lane_free(Lane *self) {
    Queue *queues[] = {&self->unrepaired, &self->creditors, &self->unlayered, &self->ceiling_ends,
                       &self->ceilings};
    for (size_t i = 0; i < Py_ARRAY_LENGTH(queues); i++) PyMem_Free(queues[i]->items);
    Py_XDECREF(self->window);
    PyMem_Free(self);
}

int lane_release_memory(Lane *self) {
    Window *window = new_window(2 * REACH, 1);
    if (!window) return -1;
    Py_XSETREF(self->window, window);
    self->unlayered.length = 0;
    return 0;
}

void lane_cancel_repairs(Lane *self) {
    self->unrepaired.length = self->creditors.length = 0;
}

static int store(Lane *self, int kind, PyObject *record) {
    int length = (int)(PyBytes_GET_SIZE(record) - SOURCE_SIZE);
    int64_t number = self->counts[kind]++;
    put16(data_of(record), (uint16_t)(kind << KIND_SHIFT | self->number));
    put32(data_of(record) + 2, (uint32_t)number);
    if (widen(self->window, PREFIX + (size_t)length)) return -1;
    return cell_write(self->window, 2 * number + kind, data_of(record) + SOURCE_SIZE, length);
}

static PyObject *repair_of(Lane *self, int row, int64_t u, int64_t u_count, int64_t v) {
    Cover cover = {row, {u, v}, {(int)u_count, (int)Py_MIN(self->counts[V] - v, INT_MAX)}};
    if (!is_possible(cover)) return refuse("a repair would cover an impossible range");
    RepairBlock room;
    Block *block = repair_block(&room, cover);
    PyObject *record = repairs_after(self->window, block, 0, REPAIR_HEADER_SIZE);
    if (!record) return NULL;
    uint8_t *header = data_of(record);
    put16(header, (uint16_t)(REPAIR << KIND_SHIFT | self->number));
    header[2] = (uint8_t)row;
    for (int kind = U; kind <= V; kind++) {
        put32(header + 3 + 5 * kind, (uint32_t)cover.first[kind]);
        header[7 + 5 * kind] = (uint8_t)cover.count[kind];
    }
    return record;
}

/* Whether one more v keeps the guarantee, or -1. */
static int covered(Lane *self, double now, double outage_end) {
    Queue *creditors = &self->creditors, *ends = &self->ceiling_ends, *ceilings = &self->ceilings;
    double v_count = (double)self->counts[V];
    while (creditors->length && queue_first(creditors) <= outage_end) queue_drop_first(creditors);
    double ceiling = v_count + (double)creditors->length;
    if (ends->length) outage_end = Py_MAX(outage_end, queue_last(ends));
    while (ends->length && queue_last(ceilings) >= ceiling)
        queue_drop_last(ends), queue_drop_last(ceilings);
    if (queue_add_pair(ends, outage_end, ceilings, ceiling)) return -1;
    while (ends->length > 1 && queue_first(ends) < now)
        queue_drop_first(ends), queue_drop_first(ceilings);
    return v_count < queue_first(ceilings) && self->unrepaired.length &&
           v_count - queue_first(&self->unrepaired) < REACH;
}

int lane_add(Lane *self, PyObject *record, double now, double burst, double due) {
    int is_v = covered(self, now, now + burst + PAD);
    if (is_v < 0) return -1;
    if (!is_v && (queue_add(&self->unrepaired, (double)self->counts[V]) ||
                  queue_add(&self->creditors, due)))
        return -1;
    int kind = is_v ? V : U;
    return store(self, kind, record) ? -1 : kind;
}

int lane_add_unlayered(Lane *self, PyObject *record, double due) {
    if (self->unlayered.length == REACH) queue_drop_first(&self->unlayered);
    return queue_add(&self->unlayered, due) ? -1 : store(self, V, record);
}

PyObject *lane_repair(Lane *self) {
    Queue *unrepaired = &self->unrepaired;
    if (!unrepaired->length) return refuse("no symbol awaits a repair");
    int64_t u = self->counts[U] - (int64_t)unrepaired->length, v = (int64_t)queue_first(unrepaired);
    queue_drop_first(unrepaired);
    return repair_of(self, (int)((uint64_t)u % REACH), u, 1, v);
}

PyObject *lane_check(Lane *self, double now) {
    int row = (int)(-++self->checks % REACH);
    int64_t waiting = (int64_t)self->unrepaired.length, u = self->counts[U] - waiting;
    if (waiting) return repair_of(self, row, u, waiting, (int64_t)queue_first(&self->unrepaired));
    Queue *unlayered = &self->unlayered;
    while (unlayered->length && queue_first(unlayered) < now) queue_drop_first(unlayered);
    return repair_of(self, row, u, 0, self->counts[V] - (int64_t)unlayered->length);
}
