#include "lanes.h"

#include <math.h>

#define FEWEST 32
#define LANE_LOAD 64
#define MOST 96

static Lane *take(LanePool *pool) {
    if (pool->free.length) {
        Lane *lane = lane_at(pool, queue_last(&pool->free));
        queue_drop_last(&pool->free);
        return lane;
    }
    if (pool->count == LOW_BITS) return (Lane *)refuse("there are no more numbers for lanes");
    Lane **lanes = PyMem_Realloc(pool->lanes, (size_t)(pool->count + 1) * sizeof(Lane *));
    if (!lanes) return (Lane *)PyErr_NoMemory();
    pool->lanes = lanes;
    Lane *lane = lane_new(pool->count, pool->first);
    return lane ? lanes[pool->count++] = lane : NULL;
}

void pool_free(LanePool *pool) {
    for (int i = 0; i < pool->count; i++) lane_free(pool->lanes[i]);
    PyMem_Free(pool->lanes);
    PyMem_Free(pool->free.items);
}

void class_free(SizeClass *self) {
    PyMem_Free(self->lanes.items);
    PyMem_Free(self->expiries.items);
    PyMem_Free(self->symbols.items);
}

void class_expire(SizeClass *self, LanePool *pool, double now) {
    while (self->expiries.length && queue_first(&self->expiries) <= now) {
        int64_t symbols = (int64_t)queue_first(&self->symbols);
        queue_drop_first(&self->expiries);
        queue_drop_first(&self->symbols);
        self->load -= symbols;
        pool->load -= symbols;
    }
}

static int release_spare_lanes(SizeClass *self, LanePool *pool) {
    while ((int64_t)self->lanes.length > self->active) {
        Lane *lane = lane_at(pool, queue_last(&self->lanes));
        if (lane->unrepaired.length || lane->last_check_at < INFINITY) break;
        if (lane_release_memory(lane) || queue_add(&pool->free, lane->number)) return -1;
        queue_drop_last(&self->lanes);
    }
    return 0;
}

int class_admit(SizeClass *self, LanePool *pool, int64_t symbols, double now, double until) {
    class_expire(self, pool, now);
    if (queue_add_pair(&self->expiries, until, &self->symbols, (double)symbols)) return -1;
    self->load += symbols;
    pool->load += symbols;
    if (self->load < FEWEST * self->active || self->load > MOST * self->active)
        self->active = (self->load + LANE_LOAD - 1) / LANE_LOAD;
    return release_spare_lanes(self, pool);
}

int class_rest(SizeClass *self, LanePool *pool, double now) {
    class_expire(self, pool, now);
    if (self->load) return 0;
    self->active = 0;
    return release_spare_lanes(self, pool);
}

/* Symbols must have been admitted. */
Lane *class_next_lane(SizeClass *self, LanePool *pool) {
    for (int64_t tries = 0; tries < self->active; tries++) {
        self->turn = (self->turn + 1) % self->active;
        while (self->turn >= (int64_t)self->lanes.length) {
            Lane *lane = take(pool);
            if (!lane || queue_add(&self->lanes, lane->number)) return NULL;
        }
        Lane *lane = lane_at(pool, *queue_at(&self->lanes, (size_t)self->turn));
        if (lane->unrepaired.length < REACH) return lane;
    }
    self->active++;
    return class_next_lane(self, pool);
}
