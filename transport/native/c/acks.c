/* The twin of connection/wire/acks.py. */
#include "native.h"

#include <math.h>

#define END_SIZE 4
#define SPAN_SIZE 4
#define MAX_SPANS 112
#define MOST 0xFFFF
#define TICK 50e-6
#define LOST_AGE 0xFFFF
#define UNTIMED_AGE 0xFFFE
#define LOST INFINITY
#define UNTIMED (-INFINITY)

static int span_at(PyObject *spans, Py_ssize_t index, int64_t *count, double *arrival) {
    if (read_arguments(ITEMS(PyList_GET_ITEM(spans, index)), "if", count, arrival)) return -1;
    return *count < 0 ? (refuse("a span's count is negative"), -1) : 0;
}

static PyObject *pack_ack(PyObject *Py_UNUSED(module), PyObject *const *args, Py_ssize_t given) {
    int64_t end, count = 0;
    PyObject *spans;
    double now, arrival;
    if (read_arguments(args, given, "ilf", &end, &spans, &now)) return NULL;
    uint8_t body[END_SIZE + MAX_SPANS * SPAN_SIZE], *at = body + END_SIZE;
    put32(body, (uint32_t)end);
    for (Py_ssize_t i = 0; i < Py_MIN(PyList_GET_SIZE(spans), MAX_SPANS) && count <= MOST; i++) {
        if (span_at(spans, i, &count, &arrival)) return NULL;
        double ticks = (now - arrival) / TICK;
        uint16_t age = ticks < UNTIMED_AGE ? (uint16_t)Py_MAX(ticks, 0) : UNTIMED_AGE;
        put16(at, (uint16_t)Py_MIN(count, MOST));
        put16(at + 2, arrival == LOST ? LOST_AGE : age);
        at += SPAN_SIZE;
    }
    return bytes_from(body, at - body);
}

static PyObject *malformed(void) {
    return raise_own("midaslink.transport.connection.wire.packets", "BadPacketError", "malformed");
}

static PyObject *unpack_ack(PyObject *Py_UNUSED(module), PyObject *const *args, Py_ssize_t given) {
    PyObject *body;
    int64_t oldest, next;
    double sent_at;
    if (read_arguments(args, given, "biif", &body, &oldest, &next, &sent_at)) return NULL;
    Py_ssize_t length = PyBytes_GET_SIZE(body);
    if (length < END_SIZE || length > END_SIZE + MAX_SPANS * SPAN_SIZE || length % SPAN_SIZE)
        return malformed();
    int64_t end = unwrap(get32(data_of(body)), next);
    if (end > next) return malformed();

    PyObject *spans = PyList_New(0);
    for (Py_ssize_t at = END_SIZE; spans && at < length && end > oldest; at += SPAN_SIZE) {
        int count = get16(data_of(body) + at), age = get16(data_of(body) + at + 2);
        double arrival = age < UNTIMED_AGE ? sent_at - age * TICK
                         : age == LOST_AGE ? LOST
                                           : UNTIMED;
        PyObject *span = Py_BuildValue("LLd", (long long)end - count, (long long)end, arrival);
        if (append_new(spans, span)) Py_CLEAR(spans);
        end -= count;
    }
    if (spans && PyList_Reverse(spans)) Py_CLEAR(spans);
    return spans;
}

static PyObject *without_times(PyObject *Py_UNUSED(module), PyObject *spans) {
    if (!expect(PyList_Check(spans), "a list")) return NULL;
    PyObject *merged = PyList_New(0);
    uint64_t sum = 0;
    double fate = LOST;
    for (Py_ssize_t i = 0, last = 0; merged && !last; i++) {
        int64_t count = 0;
        double arrival = 0;
        last = i >= PyList_GET_SIZE(spans);
        if (!last && span_at(spans, i, &count, &arrival)) return Py_DECREF(merged), NULL;
        if (i && (last || (arrival == LOST) != (fate == LOST))) {
            if (append_new(merged, Py_BuildValue("Kd", (unsigned long long)sum, fate)))
                Py_CLEAR(merged);
            sum = 0;
        }
        sum += (uint64_t)count;
        fate = arrival == LOST ? LOST : UNTIMED;
    }
    return merged;
}

PyMethodDef ack_functions[] = {
    FASTCALL("pack_ack", pack_ack),
    FASTCALL("unpack_ack", unpack_ack),
    {"without_times", without_times, METH_O, NULL},
    {NULL},
};
