/* Runs a list of small products on each subject while its array is in the cache.
 *
 * compiled.py writes the list and says what it means. This file needs GCC or Clang; where it
 * cannot be built, passes.py does the same work through BLAS.
 */
#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <stdint.h>

#if defined(__x86_64__)
#define FAST __attribute__((target("avx2,fma")))
#define SUPPORTED (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"))
#else
#define FAST
#define SUPPORTED 1
#endif
/* Callers pass constant tile sizes, so that each tile's sums live in registers. */
#define TILE static inline FAST __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 8")
#define LANES 4
#define CHUNK 8

typedef double vec __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef int64_t idx;
typedef struct {
    idx gather, source, matrix, target, before, length, after, width;
} Step;

TILE void spread_tile(const double *x, const double *m, double *out, const Step *s, idx rows,
                      int add, const int columns, const int vectors) {
    vec sums[3][4] = {{{0}}};
    const idx after = s->after, width = s->width;
    if (add) {
        UNROLL for (int c = 0; c < columns; c++)
            UNROLL for (int v = 0; v < vectors; v++) sums[c][v] = ((vec *)(out + c * after))[v];
    }
    for (idx i = 0; i < rows; i++, x += after, m += width)
        UNROLL for (int v = 0; v < vectors; v++) {
            const vec values = ((const vec *)x)[v];
            UNROLL for (int c = 0; c < columns; c++) sums[c][v] += m[c] * values;
        }
    UNROLL for (int c = 0; c < columns; c++)
        UNROLL for (int v = 0; v < vectors; v++) ((vec *)(out + c * after))[v] = sums[c][v];
}

TILE void spread_columns(const double *x, const double *m, double *out, const Step *s, idx rows,
                         int add, const int vectors) {
    for (idx left = s->width; left > 0; left -= 3, m += 3, out += 3 * s->after) {
        if (left > 2) spread_tile(x, m, out, s, rows, add, 3, vectors);
        else if (left == 2) spread_tile(x, m, out, s, rows, add, 2, vectors);
        else spread_tile(x, m, out, s, rows, add, 1, vectors);
    }
}

/* out[b, c, a] = sum over i of x[b, i, a] m[i, c], for after >= LANES. */
static FAST void spread(const double *x, const double *m, double *out, const Step *s) {
    const idx length = s->length, after = s->after, wide = after / (4 * LANES) * (4 * LANES);
    /* The cache can follow only a few long rows at once. */
    const idx chunk = after >= 256 ? CHUNK : length;
    for (idx b = 0; b < s->before; b++, x += length * after, out += s->width * after) {
        for (idx i = 0; i < length; i += chunk) {
            const idx rows = i + chunk < length ? chunk : length - i;
            for (idx a = 0; a < wide; a += 4 * LANES)
                spread_columns(x + i * after + a, m + i * s->width, out + a, s, rows, i > 0, 4);
        }
        for (idx a = wide; a < after; a += LANES) {
            const idx from = a + LANES <= after ? a : after - LANES; /* the last one overlaps */
            spread_columns(x + from, m, out + from, s, length, 0, 1);
        }
    }
}

TILE void gather_tile(const double *x, const double *m, double *out, const Step *s, const int rows) {
    vec sums[8] = {{0}};
    const idx after = s->after, width = s->width;
    for (idx b = 0; b < s->before; b++, x += s->length * after)
        for (idx a = 0; a < after; a++, m += width) {
            const vec values = *(const vec *)m;
            UNROLL for (int r = 0; r < rows; r++) sums[r] += x[r * after + a] * values;
        }
    UNROLL for (int r = 0; r < rows; r++) *(vec *)(out + r * width) = sums[r];
}

/* out[i, c] = sum over b and a of x[b, i, a] m[b, a, c].
 *
 * Rows of m and out are not padded, so a vector may run past a row's end. Taking the last columns
 * first and the rows in order means that whatever it overwrites is written properly later.
 */
static FAST void gather(const double *x, const double *m, double *out, const Step *s) {
    for (idx c = (s->width - 1) / LANES * LANES; c >= 0; c -= LANES) {
        idx i = 0;
        for (; i + 8 <= s->length; i += 8) gather_tile(x + i * s->after, m + c, out + i * s->width + c, s, 8);
        for (; i + 3 <= s->length; i += 3) gather_tile(x + i * s->after, m + c, out + i * s->width + c, s, 3);
        for (; i < s->length; i++) gather_tile(x + i * s->after, m + c, out + i * s->width + c, s, 1);
    }
}

static PyObject *run(PyObject *self, PyObject *args) {
    Py_buffer arrays, program, workspace, picks, results;
    Py_ssize_t count;
    if (!PyArg_ParseTuple(args, "y*y*w*y*w*n", &arrays, &program, &workspace, &picks, &results, &count))
        return NULL;
    Py_BEGIN_ALLOW_THREADS
    const Step *steps = program.buf, *end = steps + program.len / sizeof(Step);
    double *work = workspace.buf, *out = results.buf;
    for (idx subject = 0; subject < count; subject++) {
        const idx voxels = arrays.len / 8 / count;
        for (const Step *s = steps; s < end; s++) {
            const double *x = s->source < 0 ? (double *)arrays.buf + subject * voxels : work + s->source;
            if (s->gather) gather(x, work + s->matrix, work + s->target, s);
            else spread(x, work + s->matrix, work + s->target, s);
        }
        for (idx j = 0; j < picks.len / 8; j++) *out++ = work[((const idx *)picks.buf)[j]];
    }
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&arrays);
    PyBuffer_Release(&program);
    PyBuffer_Release(&workspace);
    PyBuffer_Release(&picks);
    PyBuffer_Release(&results);
    Py_RETURN_NONE;
}

static PyMethodDef methods[] = {{"run", run, METH_VARARGS, NULL}, {NULL, NULL, 0, NULL}};
static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "_kernel", NULL, -1, methods};

PyMODINIT_FUNC PyInit__kernel(void) {
    if (SUPPORTED) return PyModule_Create(&module);
    PyErr_SetString(PyExc_ImportError, "this processor lacks AVX2");
    return NULL;
}
