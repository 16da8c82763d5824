/* The twins of `by_tag` in tunnel/ingress.py and `by_kind_and_session` in carriers/udp/packets.py. */
#include "native.h"

/* `last` is borrowed from `groups`, or NULL at first. */
static int sort(PyObject *groups, PyObject **last, PyObject *item, Py_ssize_t cut, int strip) {
    Py_ssize_t length = PyBytes_GET_SIZE(item);
    cut = Py_MIN(length, cut);
    PyObject *key = *last ? PyTuple_GET_ITEM(*last, 0) : NULL;
    if (!key || PyBytes_GET_SIZE(key) != cut || memcmp(data_of(key), data_of(item), (size_t)cut))
        if (append_new(groups, *last = Py_BuildValue("y#[]", data_of(item), cut))) return -1;
    PyObject *kept = strip ? bytes_from(data_of(item) + cut, length - cut) : Py_NewRef(item);
    return append_new(PyTuple_GET_ITEM(*last, 1), kept);
}

/* Group neighbours by their first `cut` bytes. */
static PyObject *by_start(PyObject *items, Py_ssize_t cut, int strip) {
    if (!expect(PyList_Check(items), "a list")) return NULL;
    PyObject *groups = PyList_New(0), *last = NULL;
    for (Py_ssize_t i = 0; groups && i < PyList_GET_SIZE(items); i++) {
        PyObject *item = Py_XNewRef(bytes_at(items, i));
        if (!item || sort(groups, &last, item, cut, strip)) Py_CLEAR(groups);
        Py_XDECREF(item);
    }
    return groups;
}

static PyObject *by_tag(PyObject *Py_UNUSED(module), PyObject *messages) {
    return by_start(messages, 2, 1);
}

static PyObject *by_kind_and_session(PyObject *Py_UNUSED(module), PyObject *packets) {
    return by_start(packets, 5, 0);
}

PyMethodDef sorting_functions[] = {
    {"by_tag", by_tag, METH_O, NULL},
    {"by_kind_and_session", by_kind_and_session, METH_O, NULL},
    {NULL},
};
