/* The extension module. It has the twins of all that is marked `@compiled` in the transport. */
#include "native.h"

static PyModuleDef definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "midaslink.transport.native._native",
    .m_size = -1,
};

PyMODINIT_FUNC PyInit__native(void) {
    PyMethodDef *functions[] = {
        ack_functions, envelope_functions, length_functions, sorting_functions,
    };
    PyTypeObject *types[] = {
        &SealerType, &SeenType,
#ifdef __linux__
        &ReaderType, &WriterType,
#endif
    };
    PyObject *module = PyModule_Create(&definition);
    for (size_t i = 0; module && i < Py_ARRAY_LENGTH(functions); i++)
        if (PyModule_AddFunctions(module, functions[i])) Py_CLEAR(module);
    for (size_t i = 0; module && i < Py_ARRAY_LENGTH(types); i++)
        if (PyModule_AddType(module, types[i])) Py_CLEAR(module);
    return module;
}
