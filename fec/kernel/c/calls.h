/* Between Python and C: arguments, errors and numbers on the wire. Both extensions use these. */
#ifndef MIDASLINK_CALLS_H
#define MIDASLINK_CALLS_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdarg.h>
#include <stdint.h>
#include <string.h>
#include <structmember.h>

#define MAX_ARGUMENT ((int64_t)1 << 61) /* a few such can be added without overflow */

#define FASTCALL(name, function) {name, (PyCFunction)(void (*)(void))function, METH_FASTCALL, NULL}

static inline PyObject *refuse(const char *reason) {
    PyErr_SetString(PyExc_ValueError, reason);
    return NULL;
}

static inline int read_int(PyObject *object, int64_t low, int64_t high, int64_t *value) {
    int overflow = !PyLong_Check(object);
    if (!overflow) *value = PyLong_AsLongLongAndOverflow(object, &overflow);
    if (overflow || *value < low || *value > high) return refuse("a number is out of range"), -1;
    return 0;
}

static inline int read_float(PyObject *object, double *value) {
    *value = PyFloat_AsDouble(object);
    return *value == -1 && PyErr_Occurred() ? -1 : 0;
}

static inline int expect(int condition, const char *signature) {
    if (!condition) PyErr_Format(PyExc_TypeError, "expected %s", signature);
    return condition;
}

/* Read a fast call's arguments, one for each letter of `kinds`: f is a double, and i an int64_t
 * within MAX_ARGUMENT. The others are borrowed objects: b bytes, l a list, and o anything. */
static inline int read_arguments(PyObject *const *args, Py_ssize_t given, const char *kinds, ...) {
    int failed = !expect(given == (Py_ssize_t)strlen(kinds), "another number of arguments");
    va_list places;
    va_start(places, kinds);
    for (; !failed && *kinds; kinds++, args++) {
        if (*kinds == 'i')
            failed = read_int(*args, -MAX_ARGUMENT, MAX_ARGUMENT, va_arg(places, int64_t *));
        else if (*kinds == 'f')
            failed = read_float(*args, va_arg(places, double *));
        else
            *va_arg(places, PyObject **) = *args;
        if (*kinds == 'b') failed = !expect(PyBytes_Check(*args), "bytes");
        if (*kinds == 'l') failed = !expect(PyList_Check(*args), "a list");
    }
    va_end(places);
    return failed ? -1 : 0;
}

/* A tuple's items, as the first two arguments of `read_arguments`. Anything else has too few. */
#define ITEMS(tuple)                                                                               \
    PyTuple_Check(tuple) ? ((PyTupleObject *)(tuple))->ob_item : NULL,                             \
        PyTuple_Check(tuple) ? PyTuple_GET_SIZE(tuple) : -1

/* A borrowed item of a list of bytes. */
static inline PyObject *bytes_at(PyObject *list, Py_ssize_t index) {
    PyObject *item = PyList_GetItem(list, index);
    return item && expect(PyBytes_Check(item), "a list of bytes") ? item : NULL;
}

static inline uint8_t *data_of(PyObject *bytes) {
    return (uint8_t *)PyBytes_AS_STRING(bytes);
}

static inline PyObject *bytes_from(const uint8_t *data, Py_ssize_t length) {
    return PyBytes_FromStringAndSize((const char *)data, length);
}

/* Append an object that was just made, or pass on the error that made it NULL. */
static inline int append_new(PyObject *list, PyObject *item) {
    int status = item ? PyList_Append(list, item) : -1;
    Py_XDECREF(item);
    return status;
}

static inline int extend(PyObject *list, PyObject *more) {
    return PyList_SetSlice(list, PY_SSIZE_T_MAX, PY_SSIZE_T_MAX, more);
}

static inline PyObject *imported(const char *module_name, const char *name) {
    PyObject *module = PyImport_ImportModule(module_name);
    PyObject *found = module ? PyObject_GetAttrString(module, name) : NULL;
    Py_XDECREF(module);
    return found;
}

/* Raise one of the package's own exceptions. */
static inline PyObject *raise_own(const char *module_name, const char *name, const char *reason) {
    PyObject *kind = imported(module_name, name);
    if (kind) PyErr_SetString(kind, reason);
    Py_XDECREF(kind);
    return NULL;
}

static inline uint16_t get16(const uint8_t *from) {
    return (uint16_t)(from[0] << 8 | from[1]);
}

static inline uint32_t get32(const uint8_t *from) {
    return (uint32_t)get16(from) << 16 | get16(from + 2);
}

static inline void put16(uint8_t *to, uint16_t value) {
    to[0] = (uint8_t)(value >> 8);
    to[1] = (uint8_t)value;
}

static inline void put32(uint8_t *to, uint32_t value) {
    put16(to, (uint16_t)(value >> 16));
    put16(to + 2, (uint16_t)value);
}

/* The number with these low bits that lies closest to `near`. */
static inline int64_t unwrap(uint32_t low, int64_t near) {
    return near + (int64_t)(uint32_t)(low - (uint32_t)near + 0x80000000u) - 0x80000000ll;
}

#endif
