/* What the files of this extension share. Each names the Python twin that documents it. */
#ifndef MIDASLINK_TRANSPORT_NATIVE_H
#define MIDASLINK_TRANSPORT_NATIVE_H

#include "../../../fec/kernel/c/calls.h"

#define MEDIA 0x10

extern PyTypeObject DispatcherType, ForwarderType, LedgerType, LowestType, PathClockType;
extern PyTypeObject SealerType, SeenType, SentType, TallyType;
extern PyMethodDef ack_functions[], envelope_functions[], length_functions[], sorting_functions[];

#ifdef __linux__
extern PyTypeObject ReaderType, TimerFileType, WriterType;
#endif

/* A time as a count of microseconds. A monotonic clock stays far inside the range. */
static inline int to_microseconds(double now, int64_t *microseconds) {
    if (!(now > -1e12 && now < 1e12)) return refuse("a time is out of range"), -1;
    *microseconds = (int64_t)(now * 1e6);
    return 0;
}

/* Call with two arguments. The second is new, or NULL with an error set. */
static inline PyObject *call_with_new(PyObject *function, PyObject *first, PyObject *second) {
    PyObject *args[] = {first, second};
    PyObject *answer = second ? PyObject_Vectorcall(function, args, 2, NULL) : NULL;
    Py_XDECREF(second);
    return answer;
}

/* lengths.c. Both take a list of bytes, and return -1 for any other. */
Py_ssize_t total_length(PyObject *packets, Py_ssize_t count);
Py_ssize_t longest_length(PyObject *packets);

/* envelopes.c */
#define ENVELOPE 9 /* sequence, stamp and pause */

typedef struct {
    int64_t first, mask, bits, pause;
    double born;
} Envelope;

PyObject *envelop(PyObject *messages, Envelope envelope, PyObject *tag);

#endif
