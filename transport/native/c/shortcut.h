/* What the forwarder and the dispatcher share. Each keeps the tuple of its arguments, and borrows
 * its other objects from that. They lead back to the session, so the collector must see them. */
#ifndef MIDASLINK_SHORTCUT_H
#define MIDASLINK_SHORTCUT_H

#include "native.h"

typedef struct {
    PyObject_HEAD
    PyObject *arguments, *journal;
    PyObject *tag, *send, *to, *wake;
    long long messages;
} Shortcut;

static PyMemberDef shortcut_members[] = {
    {"journal", T_OBJECT_EX, offsetof(Shortcut, journal), READONLY, NULL},
    {"messages", T_LONGLONG, offsetof(Shortcut, messages), READONLY, NULL},
    {NULL},
};

static inline void *new_shortcut(PyTypeObject *type, PyObject *arguments) {
    Shortcut *self = (Shortcut *)type->tp_alloc(type, 0);
    if (!self) return NULL;
    self->arguments = Py_NewRef(arguments);
    if (!(self->journal = PyList_New(0))) Py_CLEAR(self);
    return self;
}

static int shortcut_traverse(Shortcut *self, visitproc visit, void *arg) {
    Py_VISIT(self->arguments);
    Py_VISIT(self->journal);
    return 0;
}

static void shortcut_dealloc(Shortcut *self) {
    PyObject_GC_UnTrack(self);
    Py_XDECREF(self->arguments);
    Py_XDECREF(self->journal);
    Py_TYPE(self)->tp_free((PyObject *)self);
}

static inline int send_on(Shortcut *self, PyObject *packets) {
    PyObject *answer = call_with_new(self->send, packets, Py_NewRef(self->to));
    Py_XDECREF(answer);
    return answer ? 0 : -1;
}

static inline int wake(Shortcut *self, double when) {
    PyObject *time = PyFloat_FromDouble(when);
    PyObject *answer = time ? PyObject_CallOneArg(self->wake, time) : NULL;
    Py_XDECREF(time);
    Py_XDECREF(answer);
    return answer ? 0 : -1;
}

#endif
