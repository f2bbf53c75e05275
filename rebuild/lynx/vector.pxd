cimport cython

@cython.final
cdef class Vector:
    cdef object _pages, _dtype
    cdef char *data
    cdef Py_ssize_t count, capacity, _width
    cdef int reserve(self, Py_ssize_t count) except -1 nogil
    cdef void *append(self) except NULL nogil
