/* One lane of the elastic code's sender. Its twin, fec/elastic/lane.py, explains the code. */
#ifndef MIDASLINK_LANE_H
#define MIDASLINK_LANE_H

#include "queue.h"
#include "records.h"

typedef struct Lane {
    int number;
    int64_t counts[2];
    uint64_t checks;
    Window *window;
    Queue unrepaired, creditors, unlayered;
    Queue ceiling_ends, ceilings; /* in step */
    double checks_owed, last_check_at;
    struct Lane *sooner, *later; /* among those that have a `last_check_at` */
} Lane;

Lane *lane_new(int number, uint32_t first);
void lane_free(Lane *lane);
int lane_release_memory(Lane *lane);
void lane_cancel_repairs(Lane *lane);

/* These two take a record whose symbol is written, and write its header. The first returns the
 * symbol's kind. Either returns -1 if it fails. */
int lane_add(Lane *lane, PyObject *record, double now, double burst, double due);
int lane_add_unlayered(Lane *lane, PyObject *record, double due);

PyObject *lane_repair(Lane *lane);
PyObject *lane_check(Lane *lane, double now);

#endif
