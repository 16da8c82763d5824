/* The twin of Writer in aio/sockets/port.py. One system call takes packets of several sizes. */
#include "native.h"

#ifdef __linux__
#include <arpa/inet.h>

#include "sockets.h"

#define SEGMENT 103 /* UDP_SEGMENT, which older headers lack */
#define MOST_SEGMENTS 64
#define MOST_BYTES 65000
#define MOST_DATAGRAMS 32 /* of one call, as is the next */
#define MOST_PACKETS 256

#define SEGMENT_SPACE CMSG_SPACE(sizeof(uint16_t))

typedef struct {
    SocketAddress remote;
    socklen_t remote_length;
    Details details; /* they name our address, if the path does */
    size_t details_length;
} Target;

typedef struct {
    PyObject_HEAD
    PyObject *socket, *path; /* the target is that of this path */
    Target target;
    Py_ssize_t segment_below;
} Writer;

typedef struct {
    struct mmsghdr datagrams[MOST_DATAGRAMS];
    Details details[MOST_DATAGRAMS];
    struct iovec packets[MOST_PACKETS];
} Load;

static void add_detail(Details *details, size_t *used, int level, int kind, const void *data,
                       size_t length) {
    struct cmsghdr header = {.cmsg_len = CMSG_LEN(length), .cmsg_level = level, .cmsg_type = kind};
    uint8_t *at = memset(details->bytes + *used, 0, CMSG_SPACE(length));
    memcpy(at, &header, sizeof header);
    memcpy(at + CMSG_LEN(0), data, length);
    *used += CMSG_SPACE(length);
}

/* The host is a number. As in the socket module, only the fourth item gives a scope. */
static int read_remote(PyObject *remote, Target *target) {
    const char *name;
    unsigned short port;
    unsigned flow = 0, scope = 0;
    if (!PyArg_ParseTuple(remote, "sH|II", &name, &port, &flow, &scope)) return -1;
    char host[INET6_ADDRSTRLEN] = "";
    memcpy(host, name, Py_MIN(strcspn(name, "%"), sizeof host - 1));

    struct sockaddr_in v4 = {.sin_family = AF_INET, .sin_port = htons(port)};
    struct sockaddr_in6 v6 = {.sin6_family = AF_INET6,
                              .sin6_port = htons(port),
                              .sin6_flowinfo = htonl(flow),
                              .sin6_scope_id = scope};
    if (inet_pton(AF_INET, host, &v4.sin_addr) == 1) {
        target->remote.v4 = v4;
        target->remote_length = sizeof v4;
    } else if (inet_pton(AF_INET6, host, &v6.sin6_addr) == 1) {
        target->remote.v6 = v6;
        target->remote_length = sizeof v6;
    } else {
        errno = EINVAL;
        return PyErr_SetFromErrno(PyExc_OSError), -1;
    }
    return 0;
}

static int aim(Writer *self, PyObject *path) {
    PyObject *remote, *local, *number, *data;
    if (!PyArg_Parse(path, "(O!O!O)", &PyTuple_Type, &remote, &PyTuple_Type, &local, &number))
        return -1;
    Target target = {.details_length = 0};
    if (read_remote(remote, &target)) return -1;
    for (Py_ssize_t i = 0; i < PyTuple_GET_SIZE(local); i++) {
        int64_t level, kind;
        if (read_arguments(ITEMS(PyTuple_GET_ITEM(local, i)), "iib", &level, &kind, &data))
            return -1;
        size_t length = (size_t)PyBytes_GET_SIZE(data);
        if (target.details_length + CMSG_SPACE(length) + SEGMENT_SPACE > sizeof(Details))
            return refuse("the path's local address is too long"), -1;
        add_detail(&target.details, &target.details_length, (int)level, (int)kind, data_of(data),
                   length);
    }
    self->target = target;
    Py_XSETREF(self->path, Py_NewRef(path));
    return 0;
}

/* How many of these can go as the segments of one datagram. The last may be shorter. */
static int segments(Writer *self, struct iovec *packets, int count) {
    size_t size = packets->iov_len;
    if (!size || size >= (size_t)self->segment_below) return 1;
    int taken = 1, most = Py_MIN(count, Py_MIN(MOST_SEGMENTS, (int)(MOST_BYTES / size)));
    while (taken < most && packets[taken].iov_len == size) taken++;
    return taken + (taken < most && packets[taken].iov_len && packets[taken].iov_len < size);
}

/* Returns the number of datagrams. */
static int arrange(Writer *self, Load *load, int count) {
    Target *target = &self->target;
    int made = 0;
    for (int first = 0, taken; first < count && made < MOST_DATAGRAMS; first += taken, made++) {
        Details *details = memcpy(&load->details[made], &target->details, target->details_length);
        size_t used = target->details_length;
        if ((taken = segments(self, load->packets + first, count - first)) > 1) {
            uint16_t size = (uint16_t)load->packets[first].iov_len;
            add_detail(details, &used, IPPROTO_UDP, SEGMENT, &size, sizeof size);
        }
        load->datagrams[made].msg_hdr = (struct msghdr){
            .msg_name = &target->remote,
            .msg_namelen = target->remote_length,
            .msg_iov = load->packets + first,
            .msg_iovlen = taken,
            .msg_control = used ? details : NULL,
            .msg_controllen = used,
        };
    }
    return made;
}

/* Returns the number of packets, or -1 with an errno that is about the first alone. */
static int send_load(Writer *self, int descriptor, Load *load, int count) {
    int sent = sendmmsg(descriptor, load->datagrams, arrange(self, load, count), MSG_DONTWAIT);
    if (sent < 0 && load->datagrams[0].msg_hdr.msg_iovlen > 1) {
        if (errno == EINVAL || errno == EMSGSIZE) self->segment_below = load->packets->iov_len;
        if (errno == EIO) self->segment_below = 0;
        return send_load(self, descriptor, load, 1);
    }
    int packets = 0;
    for (int i = 0; i < sent; i++) packets += (int)load->datagrams[i].msg_hdr.msg_iovlen;
    return sent < 0 ? -1 : packets;
}

static PyObject *writer_write(Writer *self, PyObject *const *args, Py_ssize_t given) {
    PyObject *packets, *path;
    int descriptor;
    if (read_arguments(args, given, "lo", &packets, &path) ||
        !expect(PyTuple_Check(path), "a path") || (path != self->path && aim(self, path)) ||
        descriptor_of(self->socket, &descriptor))
        return NULL;
    Load load;
    int count = (int)Py_MIN(PyList_GET_SIZE(packets), MOST_PACKETS);
    if (!count) return refuse("there are no packets");
    for (int i = 0; i < count; i++) {
        PyObject *packet = bytes_at(packets, i);
        if (!packet) return NULL;
        load.packets[i] = (struct iovec){data_of(packet), (size_t)PyBytes_GET_SIZE(packet)};
    }
    int sent = send_load(self, descriptor, &load, count);
    return sent < 0 ? PyErr_SetFromErrno(PyExc_OSError) : PyLong_FromLong(sent);
}

static PyObject *writer_send(Writer *self, PyObject *const *args, Py_ssize_t given) {
    PyObject *waiting, *enqueue, *packets, *path;
    if (read_arguments(args, given, "oolo", &waiting, &enqueue, &packets, &path)) return NULL;
    Py_ssize_t sent = 0, others = PyObject_Length(waiting);
    if (others < 0) return NULL;
    if (PyList_GET_SIZE(packets) && !others) {
        PyObject *count = writer_write(self, args + 2, 2);
        if (count) sent = PyLong_AsSsize_t(count);
        else if (PyErr_ExceptionMatches(PyExc_OSError)) PyErr_Clear();
        else return NULL;
        Py_XDECREF(count);
    }
    if (sent == PyList_GET_SIZE(packets)) Py_RETURN_NONE;
    PyObject *rest = PyList_GetSlice(packets, sent, PY_SSIZE_T_MAX);
    return PyObject_CallFunction(enqueue, "NO", rest, path);
}

static PyObject *writer_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords)) {
    PyObject *socket;
    int can_segment;
    if (!PyArg_ParseTuple(args, "Op", &socket, &can_segment)) return NULL;
    Writer *self = (Writer *)type->tp_alloc(type, 0);
    if (!self) return NULL;
    self->socket = Py_NewRef(socket);
    self->segment_below = can_segment ? MOST_BYTES / 2 : 0;
    return (PyObject *)self;
}

static void writer_dealloc(Writer *self) {
    Py_DECREF(self->socket);
    Py_XDECREF(self->path);
    Py_TYPE(self)->tp_free((PyObject *)self);
}

static PyMethodDef methods[] = {
    FASTCALL("write", writer_write),
    FASTCALL("send", writer_send),
    {NULL},
};

PyTypeObject WriterType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "midaslink.transport.native.Writer",
    .tp_basicsize = sizeof(Writer),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = writer_new,
    .tp_dealloc = (destructor)writer_dealloc,
    .tp_methods = methods,
};
#endif
