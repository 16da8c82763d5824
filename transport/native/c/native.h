/* What the files of this extension share. Each names the Python twin that documents it. */
#ifndef MIDASLINK_TRANSPORT_NATIVE_H
#define MIDASLINK_TRANSPORT_NATIVE_H

#include "../../../fec/kernel/c/calls.h"

#define MEDIA 0x10

extern PyTypeObject SealerType, SeenType;
extern PyMethodDef ack_functions[], envelope_functions[], length_functions[], sorting_functions[];

#ifdef __linux__
extern PyTypeObject ReaderType, WriterType;
#endif

/* A time as a count of microseconds. A monotonic clock stays far inside the range. */
static inline int to_microseconds(double now, int64_t *microseconds) {
    if (!(now > -1e12 && now < 1e12)) return refuse("a time is out of range"), -1;
    *microseconds = (int64_t)(now * 1e6);
    return 0;
}

/* lengths.c. Both take a list of bytes, and return -1 for any other. */
Py_ssize_t total_length(PyObject *packets, Py_ssize_t count);
Py_ssize_t longest_length(PyObject *packets);

#endif
