/* The twin of connection/wire/messages.py. */
#include "native.h"

#define ENVELOPE 9 /* sequence, stamp and pause */

static PyObject *enveloped(PyObject *Py_UNUSED(module), PyObject *const *args, Py_ssize_t given) {
    PyObject *messages;
    int64_t first, mask, bits, pause, stamp;
    double born;
    if (read_arguments(args, given, "liiifi", &messages, &first, &mask, &bits, &born, &pause) ||
        to_microseconds(born, &stamp))
        return NULL;
    PyObject *frames = PyList_New(0);
    for (Py_ssize_t i = 0; frames && i < PyList_GET_SIZE(messages); i++) {
        PyObject *message = bytes_at(messages, i);
        PyObject *frame = message ? bytes_from(NULL, ENVELOPE + PyBytes_GET_SIZE(message)) : NULL;
        if (frame) {
            uint8_t *data = data_of(frame);
            put32(data, (uint32_t)(bits | ((first + i) & mask)));
            put32(data + 4, (uint32_t)stamp);
            data[8] = i ? 0 : (uint8_t)pause;
            memcpy(data + ENVELOPE, data_of(message), (size_t)PyBytes_GET_SIZE(message));
        }
        if (append_new(frames, frame)) Py_CLEAR(frames);
    }
    return frames;
}

/* The groups so far. `messages` is borrowed from the last, while a frame could add to that. */
typedef struct {
    PyObject *groups, *messages, *repaired;
    uint8_t follower[ENVELOPE];
} Groups;

static int add_frame(Groups *sofar, PyObject *entry) {
    PyObject *frame, *repaired;
    if (read_arguments(ITEMS(entry), "bo", &frame, &repaired) ||
        !expect(PyBool_Check(repaired), "a bool"))
        return -1;
    if (PyBytes_GET_SIZE(frame) < ENVELOPE) return 0;
    const uint8_t *envelope = data_of(frame);
    uint32_t low = get32(envelope);
    if (!sofar->messages || repaired != sofar->repaired ||
        memcmp(envelope, sofar->follower, ENVELOPE)) {
        sofar->messages = PyList_New(0);
        PyObject *group = Py_BuildValue("IIiON", (unsigned)low, (unsigned)get32(envelope + 4),
                                        envelope[8], repaired, sofar->messages);
        if (append_new(sofar->groups, group)) return -1;
    }
    PyObject *message = bytes_from(envelope + ENVELOPE, PyBytes_GET_SIZE(frame) - ENVELOPE);
    if (append_new(sofar->messages, message)) return -1;
    if (low == UINT32_MAX) sofar->messages = NULL;
    sofar->repaired = repaired;
    put32(sofar->follower, low + 1);
    memcpy(sofar->follower + 4, envelope + 4, 4);
    return 0;
}

static PyObject *sent_together(PyObject *Py_UNUSED(module), PyObject *frames) {
    if (!expect(PyList_Check(frames), "a list")) return NULL;
    Groups sofar = {.groups = PyList_New(0)};
    for (Py_ssize_t i = 0; sofar.groups && i < PyList_GET_SIZE(frames); i++) {
        PyObject *entry = Py_NewRef(PyList_GET_ITEM(frames, i));
        if (add_frame(&sofar, entry)) Py_CLEAR(sofar.groups);
        Py_DECREF(entry);
    }
    return sofar.groups;
}

PyMethodDef envelope_functions[] = {
    FASTCALL("enveloped", enveloped),
    {"sent_together", sent_together, METH_O, NULL},
    {NULL},
};
