/* The extension module: its types, and the choice of a CPU path. */
#include "native.h"

#include <string.h>

static PyObject *paths(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(ignored)) {
    PyObject *names = PyList_New(0);
    for (GfPath *path = gf_paths; names && path->name; path++)
        if (append_new(names, PyUnicode_FromString(path->name))) Py_CLEAR(names);
    return names;
}

static PyObject *use(PyObject *Py_UNUSED(module), PyObject *args) {
    const char *name;
    if (!PyArg_ParseTuple(args, "s", &name)) return NULL;
    for (GfPath *path = gf_paths; path->name; path++)
        if (!strcmp(path->name, name)) {
            gf_dot = path->dot;
            Py_RETURN_NONE;
        }
    return PyErr_Format(PyExc_ValueError, "this CPU has no path named %s", name);
}

static PyMethodDef functions[] = {
    {"paths", paths, METH_NOARGS, "The paths that this CPU runs, fastest first."},
    {"use", use, METH_VARARGS, "Switch the whole process to the named path."},
    {NULL},
};

static PyModuleDef definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "midaslink.fec.kernel._native",
    .m_size = -1,
    .m_methods = functions,
};

PyMODINIT_FUNC PyInit__native(void) {
    gf_init();
    PyObject *module = PyModule_Create(&definition);
    PyTypeObject *types[] = {
        &BlockType, &WindowType, &PackerType, &UnpackerType,
        &ElasticEncoderType, &ReceivingLaneType,
    };
    for (size_t i = 0; module && i < Py_ARRAY_LENGTH(types); i++)
        if (PyModule_AddType(module, types[i])) Py_CLEAR(module);
    return module;
}
