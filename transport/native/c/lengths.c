/* The twins of the functions in native/__init__.py. */
#include "native.h"

Py_ssize_t total_length(PyObject *packets, Py_ssize_t count) {
    Py_ssize_t total = 0;
    for (Py_ssize_t i = 0; i < count; i++) {
        PyObject *packet = bytes_at(packets, i);
        if (!packet) return -1;
        total += PyBytes_GET_SIZE(packet);
    }
    return total;
}

Py_ssize_t longest_length(PyObject *packets) {
    Py_ssize_t most = 0;
    for (Py_ssize_t i = 0; i < PyList_GET_SIZE(packets); i++) {
        PyObject *packet = bytes_at(packets, i);
        if (!packet) return -1;
        most = Py_MAX(most, PyBytes_GET_SIZE(packet));
    }
    return most;
}

static PyObject *size_of(PyObject *Py_UNUSED(module), PyObject *const *args, Py_ssize_t given) {
    PyObject *packets;
    int64_t extra = 0;
    if (given == 2 && read_int(args[--given], INT16_MIN, INT16_MAX, &extra)) return NULL;
    if (read_arguments(args, given, "l", &packets)) return NULL;
    Py_ssize_t count = PyList_GET_SIZE(packets), total = total_length(packets, count);
    return total < 0 ? NULL : PyLong_FromLongLong(total + count * extra);
}

static PyObject *longest(PyObject *Py_UNUSED(module), PyObject *packets) {
    Py_ssize_t most = expect(PyList_Check(packets), "a list") ? longest_length(packets) : -1;
    return most < 0 ? NULL : PyLong_FromSsize_t(most);
}

PyMethodDef length_functions[] = {
    FASTCALL("size_of", size_of),
    {"longest", longest, METH_O, NULL},
    {NULL},
};
