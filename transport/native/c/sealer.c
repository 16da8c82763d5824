/* The twin of Sealer in carriers/udp/packets.py. zlib and cryptography do the mathematics. */
#include "native.h"

#define HEADER 13 /* kind, session, number and stamp */
#define CRC_SIZE 4
#define TAG_SIZE 16
#define NONCE_SIZE 12
#define RESIDUE 0x2144DF1C

/* One direction: `work` is zlib.crc32 if there is a `start`, and else encrypts or decrypts. */
typedef struct {
    PyObject *work, *start;
} Seal;

typedef struct {
    PyObject_HEAD
    uint32_t session;
    Seal outgoing, incoming;
    PyObject *rejected;
} Sealer;

static int checksum(Seal *seal, const uint8_t *data, Py_ssize_t length, int64_t *sum) {
    PyObject *args[] = {PyMemoryView_FromMemory((char *)data, length, PyBUF_READ), seal->start};
    PyObject *answer = args[0] ? PyObject_Vectorcall(seal->work, args, 2, NULL) : NULL;
    int status = answer ? read_int(answer, 0, UINT32_MAX, sum) : -1;
    Py_XDECREF(args[0]);
    Py_XDECREF(answer);
    return status;
}

static PyObject *cipher(Seal *seal, int64_t number, PyObject *text, const uint8_t *header) {
    uint8_t nonce[NONCE_SIZE] = {0};
    put32(nonce + 4, (uint32_t)(number >> 32));
    put32(nonce + 8, (uint32_t)number);
    PyObject *args[] = {bytes_from(nonce, NONCE_SIZE), text, bytes_from(header, HEADER)};
    PyObject *answer = args[0] && args[2] ? PyObject_Vectorcall(seal->work, args, 3, NULL) : NULL;
    Py_XDECREF(args[0]);
    Py_XDECREF(args[2]);
    if (answer && !expect(PyBytes_Check(answer), "bytes from the cipher")) Py_CLEAR(answer);
    return answer;
}

/* Closing */

static PyObject *joined(const uint8_t *header, PyObject *body, Py_ssize_t trailer) {
    PyObject *packet = bytes_from(NULL, HEADER + PyBytes_GET_SIZE(body) + trailer);
    if (packet) {
        memcpy(data_of(packet), header, HEADER);
        memcpy(data_of(packet) + HEADER, data_of(body), (size_t)PyBytes_GET_SIZE(body));
    }
    return packet;
}

static PyObject *closed(Seal *seal, int64_t number, const uint8_t *header, PyObject *body) {
    if (!seal->start) {
        PyObject *secret = cipher(seal, number, body, header);
        PyObject *packet = secret ? joined(header, secret, 0) : NULL;
        Py_XDECREF(secret);
        return packet;
    }
    int64_t sum = 0;
    Py_ssize_t length = HEADER + PyBytes_GET_SIZE(body);
    PyObject *packet = joined(header, body, CRC_SIZE);
    if (packet && checksum(seal, data_of(packet), length, &sum)) Py_CLEAR(packet);
    for (int i = 0; packet && i < CRC_SIZE; i++)
        data_of(packet)[length + i] = (uint8_t)(sum >> 8 * i);
    return packet;
}

static int close_run(Sealer *self, PyObject *run, uint32_t stamp, PyObject *packets) {
    int64_t kind, first;
    PyObject *bodies;
    if (read_arguments(ITEMS(run), "iil", &kind, &first, &bodies)) return -1;
    if (first < 0) return refuse("a packet's number is negative"), -1;
    uint8_t header[HEADER] = {(uint8_t)kind};
    put32(header + 1, self->session);
    put32(header + 9, stamp);
    int status = 0;
    for (Py_ssize_t i = 0; !status && i < PyList_GET_SIZE(bodies); i++) {
        PyObject *body = Py_XNewRef(bytes_at(bodies, i));
        put32(header + 5, (uint32_t)(first + i));
        status = body ? append_new(packets, closed(&self->outgoing, first + i, header, body)) : -1;
        Py_XDECREF(body);
    }
    return status;
}

static PyObject *sealer_close(Sealer *self, PyObject *const *args, Py_ssize_t given) {
    PyObject *runs;
    double now;
    int64_t stamp;
    if (read_arguments(args, given, "lf", &runs, &now) || to_microseconds(now, &stamp)) return NULL;
    PyObject *packets = PyList_New(0);
    for (Py_ssize_t i = 0; packets && i < PyList_GET_SIZE(runs); i++) {
        PyObject *run = Py_NewRef(PyList_GET_ITEM(runs, i));
        if (close_run(self, run, (uint32_t)stamp, packets)) Py_CLEAR(packets);
        Py_DECREF(run);
    }
    return packets;
}

/* Opening */

/* The runs so far. `bodies` is borrowed from the last, while a packet could add to that. */
typedef struct {
    PyObject *runs, *bodies;
    uint8_t follower[HEADER];
    int64_t newest;
} Opened;

static int reject(Sealer *self, const char *reason) {
    PyObject *count = PyMapping_GetItemString(self->rejected, reason), *one = PyLong_FromLong(1);
    PyObject *more = count && one ? PyNumber_Add(count, one) : NULL;
    int status = more ? PyMapping_SetItemString(self->rejected, reason, more) : -1;
    Py_XDECREF(count);
    Py_XDECREF(one);
    Py_XDECREF(more);
    return status;
}

static void forgive_invalid_tag(void) {
    PyObject *kind, *value, *traceback;
    PyErr_Fetch(&kind, &value, &traceback);
    PyObject *invalid = imported("cryptography.exceptions", "InvalidTag");
    PyErr_Restore(kind, value, traceback);
    if (invalid && PyErr_ExceptionMatches(invalid)) PyErr_Clear();
    Py_XDECREF(invalid);
}

/* NULL with no error set if the packet is corrupt. */
static PyObject *body_of(Seal *seal, int64_t number, const uint8_t *packet, Py_ssize_t length) {
    if (seal->start) {
        int64_t sum;
        if (checksum(seal, packet, length, &sum) || sum != RESIDUE) return NULL;
        return bytes_from(packet + HEADER, length - HEADER - CRC_SIZE);
    }
    PyObject *secret = bytes_from(packet + HEADER, length - HEADER);
    PyObject *body = secret ? cipher(seal, number, secret, packet) : NULL;
    Py_XDECREF(secret);
    if (!body) forgive_invalid_tag();
    return body;
}

static int open_packet(Sealer *self, const uint8_t *packet, Py_ssize_t length, Opened *opened) {
    if (length < HEADER + (self->incoming.start ? CRC_SIZE : TAG_SIZE))
        return reject(self, "malformed");
    uint32_t low = get32(packet + 5);
    int64_t number = unwrap(low, opened->newest);
    PyObject *body = number < 0 ? NULL : body_of(&self->incoming, number, packet, length);
    if (!body) return PyErr_Occurred() ? -1 : reject(self, "corrupt");

    if (!opened->bodies || memcmp(packet, opened->follower, HEADER)) {
        opened->bodies = PyList_New(0);
        PyObject *run = Py_BuildValue("(iLN)I", packet[0], (long long)number, opened->bodies,
                                      (unsigned)get32(packet + 9));
        if (append_new(opened->runs, run)) return Py_DECREF(body), -1;
    }
    if (append_new(opened->bodies, body)) return -1;
    if (number <= opened->newest || packet[0] != MEDIA || low == UINT32_MAX) opened->bodies = NULL;
    opened->newest = Py_MAX(opened->newest, number);
    memcpy(opened->follower, packet, HEADER);
    put32(opened->follower + 5, low + 1);
    return 0;
}

static PyObject *sealer_open(Sealer *self, PyObject *const *args, Py_ssize_t given) {
    PyObject *packets;
    Opened opened = {NULL};
    if (read_arguments(args, given, "li", &packets, &opened.newest)) return NULL;
    opened.runs = PyList_New(0);
    for (Py_ssize_t i = 0; opened.runs && i < PyList_GET_SIZE(packets); i++) {
        PyObject *packet = Py_XNewRef(bytes_at(packets, i));
        if (!packet || open_packet(self, data_of(packet), PyBytes_GET_SIZE(packet), &opened))
            Py_CLEAR(opened.runs);
        Py_XDECREF(packet);
    }
    return opened.runs;
}

/* The type */

/* From a Checksum, which has a `start`, or a Cipher, which has the `method`. */
static int adopt(Seal *seal, PyObject *twin, const char *method) {
    if (PyObject_HasAttrString(twin, "start")) {
        if (!(seal->start = PyObject_GetAttrString(twin, "start"))) return -1;
        seal->work = imported("zlib", "crc32");
    } else {
        seal->work = PyObject_GetAttrString(twin, method);
    }
    return seal->work ? 0 : -1;
}

static PyObject *sealer_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords)) {
    unsigned session;
    PyObject *outgoing, *incoming, *rejected;
    if (!PyArg_ParseTuple(args, "IOOO", &session, &outgoing, &incoming, &rejected)) return NULL;
    Sealer *self = (Sealer *)type->tp_alloc(type, 0);
    if (!self) return NULL;
    self->session = session;
    self->rejected = Py_NewRef(rejected);
    if (adopt(&self->outgoing, outgoing, "encrypt") || adopt(&self->incoming, incoming, "decrypt"))
        Py_CLEAR(self);
    return (PyObject *)self;
}

static void sealer_dealloc(Sealer *self) {
    Py_XDECREF(self->outgoing.work);
    Py_XDECREF(self->outgoing.start);
    Py_XDECREF(self->incoming.work);
    Py_XDECREF(self->incoming.start);
    Py_DECREF(self->rejected);
    Py_TYPE(self)->tp_free((PyObject *)self);
}

static PyMethodDef methods[] = {
    FASTCALL("close", sealer_close),
    FASTCALL("open", sealer_open),
    {NULL},
};

PyTypeObject SealerType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "midaslink.transport.native.Sealer",
    .tp_basicsize = sizeof(Sealer),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = sealer_new,
    .tp_dealloc = (destructor)sealer_dealloc,
    .tp_methods = methods,
};
