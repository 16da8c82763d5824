/* The elastic code's records, as fec/elastic/records.py describes them. */
#ifndef MIDASLINK_RECORDS_H
#define MIDASLINK_RECORDS_H

#include "native.h"

enum { U, V, REPAIR, SIZED };

#define KIND_SHIFT 14
#define LOW_BITS ((1 << KIND_SHIFT) - 1)
#define SOURCE_SIZE 6
#define REPAIR_HEADER_SIZE 13
#define REACH 128

/* Which symbols a repair combines: so many u and so many v, each from its first. */
typedef struct {
    int row;
    int64_t first[2];
    int count[2];
} Cover;

/* A block of one row that lives on the stack, and so must not reach Python. */
typedef struct {
    Block block;
    Group group;
    int64_t offsets[2 * REACH];
    int terms[2 * REACH];
    uint8_t factors[2 * REACH][GF_ROWS];
} RepairBlock;

static inline int is_possible(Cover cover) {
    int u = cover.count[U], v = cover.count[V];
    return cover.row < REACH && u >= 0 && u <= REACH && v >= 0 && v <= REACH && u + v;
}

/* The cover must be possible. */
static inline Block *repair_block(RepairBlock *room, Cover cover) {
    int count = 0;
    int64_t lowest = MAX_ID, highest = -MAX_ID;
    for (int kind = U; kind <= V; kind++)
        for (int i = 0; i < cover.count[kind]; i++, count++) {
            int64_t number = cover.first[kind] + i, id = 2 * number + kind;
            uint64_t column = (uint64_t)(number + (kind == U ? REACH / 2 : 0)) % REACH;
            room->offsets[count] = id;
            room->terms[count] = count;
            memset(room->factors[count], 0, GF_ROWS);
            room->factors[count][0] = gf_inv[cover.row ^ (REACH + column)];
            lowest = Py_MIN(lowest, id);
            highest = Py_MAX(highest, id);
        }
    room->group =
        (Group){.rows = 1, .count = count, .terms = room->terms, .factors = *room->factors};
    room->block = (Block){.rows = 1,
                          .count = count,
                          .group_count = 1,
                          .offsets = room->offsets,
                          .lowest = lowest,
                          .highest = highest,
                          .groups = &room->group};
    return &room->block;
}

static inline Window *new_window(int cells, int unknowns) {
    return (Window *)PyObject_CallFunction((PyObject *)&WindowType, "ii", cells, unknowns);
}

#endif
