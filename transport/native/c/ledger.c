/* The twin of session/paths/ledger.py. */
#include "native.h"

#define MAX_PACKETS 65536
#define MAX_BYTES (64 << 20)
#define MAX_AGE 10.0

/* Sent. Its fields are objects, which the interpreter reads fastest. */

enum { FIRST, BODIES, KIND, SIZE, AT, BORN, EXPECTED, WHOLE, FIELDS };

typedef struct {
    PyObject_HEAD
    PyObject *fields[FIELDS];
    int64_t first, size;
    double at;
} Sent;

static PyObject *sent_call(PyObject *type, PyObject *const *args, size_t flags, PyObject *names) {
    int64_t first, kind, size;
    double at, born, expected;
    PyObject *bodies, *whole;
    if (!expect(!names, "no keywords") ||
        read_arguments(args, PyVectorcall_NARGS(flags), "iliifffb", &first, &bodies, &kind, &size,
                       &at, &born, &expected, &whole))
        return NULL;
    if (size < 0 || size > INT32_MAX) return refuse("a size is out of range");
    Sent *self = PyObject_New(Sent, (PyTypeObject *)type);
    if (!self) return NULL;
    for (int i = 0; i < FIELDS; i++) self->fields[i] = Py_NewRef(args[i]);
    self->first = first;
    self->size = size;
    self->at = at;
    return (PyObject *)self;
}

static void sent_dealloc(Sent *self) {
    for (int i = 0; i < FIELDS; i++) Py_DECREF(self->fields[i]);
    Py_TYPE(self)->tp_free((PyObject *)self);
}

#define FIELD(name, index) {name, T_OBJECT_EX, offsetof(Sent, fields[index]), READONLY, NULL}

static PyMemberDef sent_members[] = {
    FIELD("first", FIRST), FIELD("bodies", BODIES), FIELD("kind", KIND),
    FIELD("size", SIZE),   FIELD("at", AT),         FIELD("born", BORN),
    FIELD("expected", EXPECTED), FIELD("whole", WHOLE), {NULL},
};

PyTypeObject SentType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "midaslink.transport.native.Sent",
    .tp_basicsize = sizeof(Sent),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_vectorcall = sent_call,
    .tp_dealloc = (destructor)sent_dealloc,
    .tp_members = sent_members,
};

/* Ledger */

typedef struct {
    PyObject_HEAD
    long long next_number, size, total, framing;
    PyObject *open, *append, *appendleft, *popleft; /* a deque, and three of its methods */
} Ledger;

static int call_with(PyObject *method, PyObject *argument) {
    PyObject *answer = argument ? PyObject_CallOneArg(method, argument) : NULL;
    Py_XDECREF(answer);
    return answer ? 0 : -1;
}

/* A new reference to the oldest entry. NULL with no error set if there is none. */
static Sent *oldest(Ledger *self) {
    PyObject *entry = PySequence_Length(self->open) > 0 ? PySequence_GetItem(self->open, 0) : NULL;
    if (entry && !expect(Py_IS_TYPE(entry, &SentType), "only Sent in a ledger")) Py_CLEAR(entry);
    return (Sent *)entry;
}

static int drop_oldest(Ledger *self, Sent *entry) {
    PyObject *dropped = PyObject_CallNoArgs(self->popleft);
    Py_XDECREF(dropped);
    self->size -= entry->size;
    return dropped ? 0 : -1;
}

/* An entry for some of this one's packets. */
static PyObject *part_of(Sent *entry, Py_ssize_t start, Py_ssize_t stop, int64_t size) {
    PyObject *fields[FIELDS], *part = NULL;
    memcpy(fields, entry->fields, sizeof fields);
    fields[FIRST] = PyLong_FromLongLong(entry->first + start);
    fields[BODIES] = PyList_GetSlice(entry->fields[BODIES], start, stop);
    fields[SIZE] = PyLong_FromLongLong(size);
    if (fields[FIRST] && fields[BODIES] && fields[SIZE])
        part = sent_call((PyObject *)&SentType, fields, FIELDS, NULL);
    Py_XDECREF(fields[FIRST]);
    Py_XDECREF(fields[BODIES]);
    Py_XDECREF(fields[SIZE]);
    return part;
}

/* Move the oldest entry to `settled`, or as much of it as is numbered below `end`. */
static int settle_entry(Ledger *self, Sent *entry, int64_t end, PyObject *settled) {
    Py_ssize_t count = PyList_GET_SIZE(entry->fields[BODIES]);
    if (drop_oldest(self, entry)) return -1;
    if (end - entry->first >= count) return PyList_Append(settled, (PyObject *)entry);

    Py_ssize_t taken = (Py_ssize_t)(end - entry->first);
    int64_t size = total_length(entry->fields[BODIES], taken);
    if (size < 0) return -1;
    size += taken * self->framing;
    PyObject *rest = part_of(entry, taken, count, entry->size - size);
    int status = call_with(self->appendleft, rest);
    Py_XDECREF(rest);
    if (status) return -1;
    self->size += entry->size - size;
    return append_new(settled, part_of(entry, 0, taken, size));
}

static PyObject *ledger_settle(Ledger *self, PyObject *argument) {
    int64_t end;
    if (read_int(argument, -MAX_ARGUMENT, MAX_ARGUMENT, &end)) return NULL;
    PyObject *settled = PyList_New(0);
    for (int going = settled != NULL; going;) {
        Sent *entry = oldest(self);
        going = entry && entry->first < end && !settle_entry(self, entry, end, settled);
        Py_XDECREF(entry);
    }
    if (PyErr_Occurred()) Py_CLEAR(settled);
    return settled;
}

static int is_past_a_limit(Ledger *self, Sent *entry, Sent *newest) {
    return entry->at < newest->at - MAX_AGE || entry->first < self->next_number - MAX_PACKETS ||
           self->size > MAX_BYTES;
}

static PyObject *ledger_enter(Ledger *self, PyObject *argument) {
    if (!expect(Py_IS_TYPE(argument, &SentType), "Sent") || call_with(self->append, argument))
        return NULL;
    Sent *sent = (Sent *)argument;
    self->next_number += PyList_GET_SIZE(sent->fields[BODIES]);
    self->size += sent->size;
    self->total += sent->size;
    for (int going = 1; going;) {
        Sent *entry = oldest(self);
        going = entry && entry != sent && is_past_a_limit(self, entry, sent) &&
                !drop_oldest(self, entry);
        Py_XDECREF(entry);
    }
    return PyErr_Occurred() ? NULL : Py_NewRef(Py_None);
}

static PyObject *ledger_number(Ledger *self, PyObject *Py_UNUSED(ignored)) {
    return PyLong_FromLongLong(self->next_number++);
}

static PyObject *ledger_size_of(Ledger *self, PyObject *bodies) {
    if (!expect(PyList_Check(bodies), "a list")) return NULL;
    Py_ssize_t count = PyList_GET_SIZE(bodies), total = total_length(bodies, count);
    return total < 0 ? NULL : PyLong_FromLongLong(total + count * self->framing);
}

static PyObject *ledger_first_open(Ledger *self, void *Py_UNUSED(closure)) {
    Sent *entry = oldest(self);
    if (!entry) return PyErr_Occurred() ? NULL : PyLong_FromLongLong(self->next_number);
    PyObject *first = Py_NewRef(entry->fields[FIRST]);
    Py_DECREF(entry);
    return first;
}

static PyObject *ledger_new(PyTypeObject *type, PyObject *args, PyObject *Py_UNUSED(keywords)) {
    short framing;
    if (!PyArg_ParseTuple(args, "h", &framing)) return NULL;
    Ledger *self = (Ledger *)type->tp_alloc(type, 0);
    if (!self) return NULL;
    self->framing = framing;
    PyObject *deque = imported("collections", "deque");
    if (!deque || !(self->open = PyObject_CallNoArgs(deque)) ||
        !(self->append = PyObject_GetAttrString(self->open, "append")) ||
        !(self->appendleft = PyObject_GetAttrString(self->open, "appendleft")) ||
        !(self->popleft = PyObject_GetAttrString(self->open, "popleft")))
        Py_CLEAR(self);
    Py_XDECREF(deque);
    return (PyObject *)self;
}

static void ledger_dealloc(Ledger *self) {
    Py_XDECREF(self->append);
    Py_XDECREF(self->appendleft);
    Py_XDECREF(self->popleft);
    Py_XDECREF(self->open);
    Py_TYPE(self)->tp_free((PyObject *)self);
}

static PyMethodDef methods[] = {
    {"enter", (PyCFunction)ledger_enter, METH_O, NULL},
    {"number", (PyCFunction)ledger_number, METH_NOARGS, NULL},
    {"settle", (PyCFunction)ledger_settle, METH_O, NULL},
    {"size_of", (PyCFunction)ledger_size_of, METH_O, NULL},
    {NULL},
};

static PyMemberDef members[] = {
    {"next_number", T_LONGLONG, offsetof(Ledger, next_number), 0, NULL},
    {"size", T_LONGLONG, offsetof(Ledger, size), 0, NULL},
    {"total", T_LONGLONG, offsetof(Ledger, total), READONLY, NULL},
    {"open", T_OBJECT_EX, offsetof(Ledger, open), READONLY, NULL},
    {NULL},
};

static PyGetSetDef properties[] = {
    {"first_open", (getter)ledger_first_open, NULL, NULL, NULL},
    {NULL},
};

PyTypeObject LedgerType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "midaslink.transport.native.Ledger",
    .tp_basicsize = sizeof(Ledger),
    .tp_flags = Py_TPFLAGS_DEFAULT,
    .tp_new = ledger_new,
    .tp_dealloc = (destructor)ledger_dealloc,
    .tp_methods = methods,
    .tp_members = members,
    .tp_getset = properties,
};
