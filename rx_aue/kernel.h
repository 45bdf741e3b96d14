/* What the kernels in frontend and estimation share. */
#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <stdint.h>
#include <string.h>

#if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
#if __GNUC__ >= 12 /* v4 also converts doubles to 64-bit integers, eight at a time */
#define VECTORISED __attribute__((target_clones("arch=x86-64-v4", "avx2", "default")))
#else
#define VECTORISED __attribute__((target_clones("avx512f", "avx2", "default")))
#endif
#else
#define VECTORISED
#endif
#define INLINE static inline __attribute__((always_inline))

/* Ends a call: lets go of its buffers, up to a NULL, and raises unless the arguments fitted. */
static PyObject *release(Py_buffer *buffers[], int fits)
{
    for (; *buffers; buffers++)
        PyBuffer_Release(*buffers);
    if (fits)
        Py_RETURN_NONE;
    if (!PyErr_Occurred())
        PyErr_SetString(PyExc_ValueError, "the sizes do not agree, or a window is out of range");
    return NULL;
}
