/* What the reader and the writer share. Linux only. */
#ifndef MIDASLINK_SOCKETS_H
#define MIDASLINK_SOCKETS_H

#include <netinet/in.h>
#include <sys/socket.h>

typedef union {
    struct sockaddr any;
    struct sockaddr_in v4;
    struct sockaddr_in6 v6;
} SocketAddress;

/* Ancillary data, with room for a time, the size of segments, and a local address. */
typedef union {
    uint8_t bytes[128];
    size_t alignment;
} Details;

/* Asked anew each time, since the number of a closed socket may be another's. It is then -1. */
static inline int descriptor_of(PyObject *socket, int *descriptor) {
    static PyObject *fileno;
    if (!fileno && !(fileno = PyUnicode_InternFromString("fileno"))) return -1;
    int64_t number = -1;
    PyObject *answer = PyObject_CallMethodNoArgs(socket, fileno);
    int status = answer ? read_int(answer, -1, INT_MAX, &number) : -1;
    Py_XDECREF(answer);
    *descriptor = (int)number;
    return status;
}

#endif
