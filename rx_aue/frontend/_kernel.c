/* The work that the front end does on every frame, compiled: the functions of windows.py.
 *
 * Those numpy functions are the definition. This file repeats them for single-precision samples,
 * and tests/frontend/test_kernel.py holds the two equal. No size or position is taken on trust.
 */
#include "../kernel.h"

enum { SAMPLE = 2 * sizeof(float), LINE = 64, GROUP = 4, LANES = 8 };
typedef double Lanes __attribute__((vector_size(LANES * sizeof(double))));
typedef float NarrowLanes __attribute__((vector_size(LANES * sizeof(float))));

/* The memory of each item of a list. Returns how many it holds, which is fewer after an error. */
static Py_ssize_t hold(PyObject *list, Py_buffer *views)
{
    Py_ssize_t held = 0;
    while (views && held < PyList_Size(list)
           && !PyObject_GetBuffer(PyList_GetItem(list, held), views + held, PyBUF_SIMPLE))
        held++;
    return held;
}

static void let_go(Py_buffer *views, Py_ssize_t held)
{
    while (held--)
        PyBuffer_Release(views + held);
    PyMem_Free(views);
}

/* `width` antennas of one window. The next window is fetched meanwhile, from another core. */
INLINE void interleave(const Py_buffer *rows, int width, int64_t start, int64_t next, size_t length,
                       size_t antennas, char *out)
{
    const char *from[GROUP];
    for (int m = 0; m < width; m++)
        from[m] = (const char *)rows[m].buf + start * SAMPLE;
    for (size_t time = 0; time < length; time++)
        for (int m = 0; m < width; m++) {
            if (time % (LINE / SAMPLE) == 0)
                __builtin_prefetch(from[m] + (next - start + time) * SAMPLE);
            memcpy(out + (time * antennas + m) * SAMPLE, from[m] + time * SAMPLE, SAMPLE);
        }
}

static PyObject *from_antennas(PyObject *module, PyObject *args)
{
    PyObject *list;
    Py_buffer starts, out;
    Py_ssize_t length;
    if (!PyArg_ParseTuple(args, "O!y*nw*", &PyList_Type, &list, &starts, &length, &out))
        return NULL;
    const Py_ssize_t antennas = PyList_Size(list), count = starts.len / sizeof(int64_t);
    const int64_t *at = starts.buf;
    Py_buffer *rows = PyMem_Calloc(antennas + 1, sizeof *rows);
    const Py_ssize_t held = hold(list, rows);
    int fits = held == antennas && length >= 0 && out.len == count * length * antennas * SAMPLE;
    Py_ssize_t times = PY_SSIZE_T_MAX;
    for (Py_ssize_t m = 0; m < held; m++)
        times = rows[m].len / SAMPLE < times ? rows[m].len / SAMPLE : times;
    for (Py_ssize_t n = 0; n < count; n++)
        fits &= 0 <= at[n] && at[n] <= times - length;
    for (Py_ssize_t n = 0; fits && n < count; n++) {
        char *window = (char *)out.buf + n * length * antennas * SAMPLE;
        const int64_t next = at[n + (n + 1 < count)];
        Py_ssize_t m = 0;
        for (; m + GROUP <= antennas; m += GROUP)
            interleave(rows + m, GROUP, at[n], next, length, antennas, window + m * SAMPLE);
        for (; m < antennas; m++)
            interleave(rows + m, 1, at[n], next, length, antennas, window + m * SAMPLE);
    }
    let_go(rows, held);
    return release((Py_buffer *[]){&starts, &out, NULL}, fits);
}

static PyObject *from_messages(PyObject *module, PyObject *args)
{
    PyObject *list;
    Py_buffer starts, out;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "O!y*nw*", &PyList_Type, &list, &starts, &size, &out))
        return NULL;
    const Py_ssize_t messages = PyList_Size(list), count = starts.len / sizeof(int64_t);
    const int64_t *at = starts.buf;
    Py_buffer *parts = PyMem_Calloc(messages + 1, sizeof *parts);
    const Py_ssize_t held = hold(list, parts);
    int fits = held == messages && size >= 0 && out.len == count * size;
    Py_ssize_t which = 0, edge = 0; /* a message, and where it starts. Windows mostly rise. */
    char *to = out.buf;
    for (Py_ssize_t n = 0; fits && n < count; n++) {
        if (at[n] < edge)
            which = edge = 0;
        fits = at[n] >= 0;
        for (int64_t from = at[n], left = size; fits && left;) {
            while (which < messages && from - edge >= parts[which].len)
                edge += parts[which++].len;
            if (!(fits = which < messages))
                break;
            const int64_t there = parts[which].len - (from - edge), some = there < left ? there : left;
            memcpy(to, (const char *)parts[which].buf + (from - edge), some);
            to += some, from += some, left -= some;
        }
    }
    let_go(parts, held);
    return release((Py_buffer *[]){&starts, &out, NULL}, fits);
}

/* Up to LANES values from `from`, less those of `offset`. Lanes past `count` are zero. */
INLINE void load(Lanes *lanes, const float *from, const double *offset, size_t count)
{
    NarrowLanes narrow = {0};
    Lanes less = {0};
    memcpy(&narrow, from, count * sizeof *from);
    memcpy(&less, offset, count * sizeof *offset);
    *lanes = __builtin_convertvector(narrow, Lanes) - less;
}

INLINE void add_product(Lanes *real, Lanes *crossed, const float *one, const float *other,
                        const double *dc, size_t count)
{
    Lanes a, b;
    load(&a, one, dc, count);
    load(&b, other, dc, count);
    *real += a * b;
    *crossed += a * (Lanes){b[1], b[0], b[3], b[2], b[5], b[4], b[7], b[6]};
}

VECTORISED static void product(const float *one, const float *other, const double *dc, size_t values,
                               double *sum)
{
    Lanes real = {0}, crossed = {0};
    size_t at = 0;
    for (; at + LANES <= values; at += LANES)
        add_product(&real, &crossed, one + at, other + at, dc + at, LANES);
    for (; at < values; at += 2)
        add_product(&real, &crossed, one + at, other + at, dc + at, 2);
    sum[0] = sum[1] = 0;
    for (int lane = 0; lane < LANES; lane++) {
        sum[0] += real[lane];
        sum[1] += lane % 2 ? crossed[lane] : -crossed[lane];
    }
}

static PyObject *products(PyObject *module, PyObject *args)
{
    Py_buffer windows, pairs, dc, out;
    Py_ssize_t times, antennas;
    if (!PyArg_ParseTuple(args, "y*nny*y*w*", &windows, &times, &antennas, &pairs, &dc, &out))
        return NULL;
    const Py_ssize_t each = 2 * times * antennas, values = dc.len / sizeof(double);
    const Py_ssize_t count = each > 0 ? windows.len / sizeof(float) / each : 0;
    const Py_ssize_t ends = pairs.len / sizeof(int64_t);
    const int64_t *at = pairs.buf;
    int fits = values % 2 == 0 && ends % 2 == 0 && out.len == count * ends * (Py_ssize_t)sizeof(double);
    for (Py_ssize_t end = 0; end < ends; end++)
        fits &= 0 <= at[end] && at[end] <= times && 2 * at[end] * antennas + values <= each;
    for (Py_ssize_t n = 0; fits && n < count; n++)
        for (Py_ssize_t end = 0; end < ends; end += 2) {
            const float *window = (const float *)windows.buf + n * each;
            product(window + 2 * at[end] * antennas, window + 2 * at[end + 1] * antennas, dc.buf,
                    values, (double *)out.buf + n * ends + end);
        }
    return release((Py_buffer *[]){&windows, &pairs, &dc, &out, NULL}, fits);
}

/* Up to LANES of a window's I and Q columns. */
INLINE void column_moments(const float *x, size_t times, size_t columns, size_t parts, size_t count,
                           double *means, double *variances, double *by_part)
{
    const double zeros[LANES] = {0};
    Lanes value, mean = {0}, total = {0};
    for (size_t time = 0; time < times; time++) {
        load(&value, x + time * columns, zeros, count);
        mean += value;
    }
    mean /= (double)times;
    memcpy(means, &mean, count * sizeof *means);
    for (size_t part = 0, time = 0; part < parts; part++) {
        const size_t first = time, stop = ((part + 1) * times + parts - 1) / parts;
        Lanes spread = {0};
        for (; time < stop; time++) {
            load(&value, x + time * columns, means, count);
            spread += value * value;
        }
        total += spread;
        for (int lane = 0; lane < LANES; lane++)
            by_part[part] += spread[lane] / (double)(stop - first);
    }
    total /= (double)times;
    memcpy(variances, &total, count * sizeof *variances);
}

VECTORISED static void window_moments(const float *x, size_t times, size_t columns, size_t parts,
                                      double *means, double *variances, double *by_part)
{
    size_t at = 0;
    memset(by_part, 0, parts * sizeof *by_part);
    for (; at + LANES <= columns; at += LANES)
        column_moments(x + at, times, columns, parts, LANES, means + at, variances + at, by_part);
    for (; at < columns; at += 2)
        column_moments(x + at, times, columns, parts, 2, means + at, variances + at, by_part);
}

static PyObject *moments(PyObject *module, PyObject *args)
{
    Py_buffer windows, means, variances, by_part;
    Py_ssize_t times, antennas, parts;
    if (!PyArg_ParseTuple(args, "y*nnnw*w*w*", &windows, &times, &antennas, &parts, &means,
                          &variances, &by_part))
        return NULL;
    const Py_ssize_t columns = 2 * antennas, wide = sizeof(double);
    const Py_ssize_t count = times > 0 && columns > 0 ? windows.len / SAMPLE / times / antennas : 0;
    const int fits = 0 < parts && parts <= times && means.len == count * columns * wide
                     && variances.len == means.len && by_part.len == count * parts * wide;
    for (Py_ssize_t n = 0; fits && n < count; n++)
        window_moments((const float *)windows.buf + n * times * columns, times, columns, parts,
                       (double *)means.buf + n * columns, (double *)variances.buf + n * columns,
                       (double *)by_part.buf + n * parts);
    return release((Py_buffer *[]){&windows, &means, &variances, &by_part, NULL}, fits);
}

static PyMethodDef methods[] = {
    {"from_antennas", from_antennas, METH_VARARGS, NULL},
    {"from_messages", from_messages, METH_VARARGS, NULL},
    {"products", products, METH_VARARGS, NULL},
    {"moments", moments, METH_VARARGS, NULL},
    {NULL},
};
static PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_kernel", NULL, 0, methods};

PyMODINIT_FUNC PyInit__kernel(void) { return PyModuleDef_Init(&definition); }
