/* The file under aio/timer.py: a timerfd on the monotonic clock. */
#include "native.h"

#ifdef __linux__
#include <sys/timerfd.h>
#include <unistd.h>

#define GRACE 0.0008 /* seconds. As on the event loop, a slightly late message comes first */
#define NEVER 2e9    /* seconds. Any time before it fits a time_t of 32 bits */

typedef struct {
    PyObject_HEAD
    int descriptor;
} TimerFile;

static PyObject *timer_set(TimerFile *self, PyObject *argument) {
    double when;
    if (read_float(argument, &when)) return NULL;
    struct itimerspec setting = {{0, 0}, {0, 0}};
    if (when < NEVER) {
        when = Py_MAX(when, 0) + GRACE;
        setting.it_value.tv_sec = (time_t)when;
        setting.it_value.tv_nsec = (long)((when - (double)setting.it_value.tv_sec) * 1e9);
    }
    if (timerfd_settime(self->descriptor, TFD_TIMER_ABSTIME, &setting, NULL))
        return PyErr_SetFromErrno(PyExc_OSError);
    Py_RETURN_NONE;
}

static PyObject *timer_fileno(TimerFile *self, PyObject *Py_UNUSED(ignored)) {
    return PyLong_FromLong(self->descriptor);
}

static PyObject *timer_new(PyTypeObject *type, PyObject *Py_UNUSED(args),
                           PyObject *Py_UNUSED(keywords)) {
    int descriptor = timerfd_create(CLOCK_MONOTONIC, TFD_NONBLOCK | TFD_CLOEXEC);
    if (descriptor < 0) return PyErr_SetFromErrno(PyExc_OSError);
    TimerFile *self = (TimerFile *)type->tp_alloc(type, 0);
    if (self) self->descriptor = descriptor;
    else close(descriptor);
    return (PyObject *)self;
}

static void timer_dealloc(TimerFile *self) {
    close(self->descriptor);
    Py_TYPE(self)->tp_free((PyObject *)self);
}

static PyMethodDef methods[] = {
    {"set", (PyCFunction)timer_set, METH_O, NULL},
    {"fileno", (PyCFunction)timer_fileno, METH_NOARGS, NULL},
    {NULL},
};

PyTypeObject TimerFileType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "midaslink.transport.native.TimerFile",
    .tp_basicsize = sizeof(TimerFile),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = timer_new,
    .tp_dealloc = (destructor)timer_dealloc,
    .tp_methods = methods,
};
#endif
