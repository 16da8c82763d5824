/* Window.packets: a fixed code's whole slot in one call. fec/packet.py has the header. */
#include "native.h"

#include <string.h>

#define HEADER 14
#define MAX_NUMBER ((int64_t)1 << 44)

typedef struct {
    int64_t base, number, size, fingerprint;
    PyObject *frame;
} Slot;

static void write_big_endian(char *to, int bytes, uint64_t value) {
    for (; bytes--; value >>= 8) to[bytes] = (char)(value & 0xFF);
}

static PyObject *packet(Window *window, Slot *slot, PyObject *plan) {
    int64_t first, last, shift, total = PyBytes_GET_SIZE(slot->frame);
    if (!expect(PyTuple_Check(plan) && PyTuple_GET_SIZE(plan) >= 5, "a PacketPlan") ||
        read_int(PyTuple_GET_ITEM(plan, 0), 0, MAX_COUNT, &first) ||
        read_int(PyTuple_GET_ITEM(plan, 1), first, MAX_COUNT, &last) ||
        read_int(PyTuple_GET_ITEM(plan, 4), 0, MAX_COUNT, &shift))
        return NULL;
    PyObject *block = PyTuple_GET_ITEM(plan, 3);
    if (!expect(block == Py_None || Py_IS_TYPE(block, &BlockType), "a Block or None")) return NULL;

    int64_t start = Py_MIN(first * slot->size, total);
    int64_t source = Py_MIN(last * slot->size, total) - start;
    PyObject *bytes = block == Py_None
                          ? PyBytes_FromStringAndSize(NULL, HEADER + source)
                          : repairs_after(window, (Block *)block, slot->base + shift, HEADER + source);
    if (!bytes) return NULL;

    char *to = PyBytes_AS_STRING(bytes);
    int64_t repairs = PyBytes_GET_SIZE(bytes) - HEADER - source;
    int64_t check = slot->fingerprint + slot->number + 3 * slot->size + 5 * source + 7 * repairs;
    write_big_endian(to, 8, (uint64_t)slot->number++);
    write_big_endian(to + 8, 2, (uint64_t)slot->size);
    write_big_endian(to + 10, 2, repairs ? repairs / ((Block *)block)->rows - PREFIX : 0);
    write_big_endian(to + 12, 2, (uint64_t)check % 65521);
    memcpy(to + HEADER, PyBytes_AS_STRING(slot->frame) + start, (size_t)source);
    return bytes;
}

PyObject *window_packets(Window *window, PyObject *const *args, Py_ssize_t given) {
    int64_t k, index, number, fingerprint;
    if (!expect(given == 6 && PyTuple_Check(args[0]) && PyBytes_Check(args[5]),
                "packets(plans, k, fingerprint, slot, number, bytes)") ||
        read_int(args[1], 1, MAX_COUNT, &k) || read_int(args[2], 0, UINT32_MAX, &fingerprint) ||
        read_int(args[3], 0, MAX_NUMBER, &index) || read_int(args[4], 0, MAX_NUMBER, &number))
        return NULL;
    Py_ssize_t count = PyTuple_GET_SIZE(args[0]);
    Slot slot = {index * k, number, (PyBytes_GET_SIZE(args[5]) + k - 1) / k, fingerprint, args[5]};
    if (slot.size > MAX_SYMBOL) return refuse("the frame is too long for its symbols");

    PyObject *solved = put_symbols(window, slot.base, k, slot.size, slot.frame);
    if (!solved) return NULL;
    Py_DECREF(solved);
    PyObject *packets = PyList_New(count);
    for (Py_ssize_t i = 0; packets && i < count; i++) {
        PyObject *bytes = packet(window, &slot, PyTuple_GET_ITEM(args[0], i));
        if (bytes) PyList_SET_ITEM(packets, i, bytes);
        else Py_CLEAR(packets);
    }
    return packets;
}
