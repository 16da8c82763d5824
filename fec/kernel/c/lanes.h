/* The twin of fec/elastic/lanes.py. Queues hold lanes by their numbers. */
#ifndef MIDASLINK_LANES_H
#define MIDASLINK_LANES_H

#include "lane.h"

#define LANE_SIZE 8000

typedef struct {
    Lane **lanes;
    int count;
    uint32_t first; /* the number of each new lane's first symbols */
    int64_t load;
    Queue free;
} LanePool;

typedef struct {
    int64_t load, active, turn;
    Queue lanes;
    Queue expiries, symbols; /* in step */
} SizeClass;

static inline Lane *lane_at(LanePool *pool, double number) {
    return pool->lanes[(int)number];
}

void pool_free(LanePool *pool);
void class_free(SizeClass *group);
void class_expire(SizeClass *group, LanePool *pool, double now);
int class_admit(SizeClass *group, LanePool *pool, int64_t symbols, double now, double until);
int class_rest(SizeClass *group, LanePool *pool, double now);
Lane *class_next_lane(SizeClass *group, LanePool *pool);

#endif
