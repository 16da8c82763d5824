/* A queue of numbers that grows as needed. Counts fit a double exactly. */
#ifndef MIDASLINK_QUEUE_H
#define MIDASLINK_QUEUE_H

#include "calls.h"

typedef struct {
    double *items;
    size_t capacity, head, length; /* the capacity is zero or a power of two */
} Queue;

static inline double *queue_at(Queue *queue, size_t index) {
    return &queue->items[(queue->head + index) & (queue->capacity - 1)];
}

/* The next four need an item. */

static inline double queue_first(Queue *queue) {
    return *queue_at(queue, 0);
}

static inline double queue_last(Queue *queue) {
    return *queue_at(queue, queue->length - 1);
}

static inline void queue_drop_first(Queue *queue) {
    queue->head++;
    queue->length--;
}

static inline void queue_drop_last(Queue *queue) {
    queue->length--;
}

static inline int queue_add(Queue *queue, double item) {
    if (queue->length == queue->capacity) {
        size_t capacity = Py_MAX(2 * queue->capacity, 16);
        double *items = PyMem_Calloc(capacity, sizeof(double));
        if (!items) return PyErr_NoMemory(), -1;
        for (size_t i = 0; i < queue->length; i++) items[i] = *queue_at(queue, i);
        PyMem_Free(queue->items);
        *queue = (Queue){items, capacity, 0, queue->length};
    }
    *queue_at(queue, queue->length++) = item;
    return 0;
}

/* For two queues that keep in step: both grow, or neither. */
static inline int queue_add_pair(Queue *one, double item, Queue *other, double its_item) {
    if (queue_add(one, item)) return -1;
    return queue_add(other, its_item) ? (queue_drop_last(one), -1) : 0;
}

#endif
