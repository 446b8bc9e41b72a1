/* Runs a list of small products on each subject while its array is in the cache.
 *
 * compiled.py writes the list, and checks every size. This file needs GCC or Clang; where it
 * cannot be built, contractor.py does the same work through BLAS.
 */
#define Py_LIMITED_API 0x030B0000
#include <Python.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* Raised whenever compiled.py can no longer use a kernel that was built earlier. */
#define VERSION 3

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
#define LINE 64
#define STRETCH 64
/* Two subjects above this size would not stay in the cache together. */
#define MOST_FETCHED (1 << 22)

typedef double vec __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef int64_t idx;

/* out[c, b, a] = sum over i of x[b, i, a] m[c, i]. A source of -1 is the subject's array.
 *
 * If `after` is below LANES, m is (width, after, length, after), with the identity on `after`.
 */
typedef struct {
    idx source, matrix, target, before, length, after, width;
} Step;

/* Every turn of an inner loop asks for a little more of the next subject, so that the time spent
 * waiting for memory is hidden behind the arithmetic. */
typedef struct {
    uintptr_t at, pace;
} Ahead;
#define FETCH(at, pace) (__builtin_prefetch((const void *)(at), 0, 2), (at) += (pace))

TILE void spread_tile(const double *x, const double *m, double *out, const Step *s, Ahead *ahead,
                      const int columns, const int vectors) {
    vec sums[3][4] = {{{0}}};
    const idx after = s->after, length = s->length, stride = s->before * after;
    uintptr_t at = ahead->at, pace = ahead->pace;
    for (idx i = 0; i < length; i++, x += after) {
        FETCH(at, pace);
        UNROLL for (int v = 0; v < vectors; v++) {
            const vec values = ((const vec *)x)[v];
            UNROLL for (int c = 0; c < columns; c++) sums[c][v] += m[c * length + i] * values;
        }
    }
    ahead->at = at;
    UNROLL for (int c = 0; c < columns; c++)
        UNROLL for (int v = 0; v < vectors; v++) ((vec *)(out + c * stride))[v] = sums[c][v];
}

/* Four columns go as two and two, since one alone leaves the processor idle. */
static inline idx next_columns(idx left) { return left == 4 ? 2 : left > 3 ? 3 : left; }

TILE void spread_columns(const double *x, const double *m, double *out, const Step *s, Ahead *ahead,
                         const int vectors) {
    for (idx left = s->width, count; left > 0; left -= count) {
        count = next_columns(left);
        if (count == 3) spread_tile(x, m, out, s, ahead, 3, vectors);
        else if (count == 2) spread_tile(x, m, out, s, ahead, 2, vectors);
        else spread_tile(x, m, out, s, ahead, 1, vectors);
        m += count * s->length;
        out += count * s->before * s->after;
    }
}

/* A step whose vectors run along `after`. The last tile of a row overlaps the one before it. */
static FAST void spread(const double *x, const double *m, double *out, const Step *step, Ahead *shared) {
    const Step own = *step, *s = &own;
    Ahead local = *shared, *ahead = &local;
    const idx after = s->after;
    for (idx b = 0; b < s->before; b++, x += s->length * after, out += after)
        for (idx a = 0, span; a < after; a += span) {
            span = after >= 4 * LANES && after - a > 2 * LANES ? 4 * LANES
                   : after >= 2 * LANES && after - a > LANES   ? 2 * LANES
                                                               : LANES;
            const idx from = a + span <= after ? a : after - span;
            if (span == 4 * LANES) spread_columns(x + from, m, out + from, s, ahead, 4);
            else if (span == 2 * LANES) spread_columns(x + from, m, out + from, s, ahead, 2);
            else spread_columns(x + from, m, out + from, s, ahead, 1);
            /* Long rows are read much faster by whole cache lines, so the next tile starts on one. */
            if (a == 0 && after >= 256) span -= (uintptr_t)x % LINE / 8;
        }
    *shared = local;
}

TILE void dot_tile(const double *x, const double *m, double *out, idx first, const Step *s,
                   Ahead *ahead, const int plain, const int rows, const int columns) {
    vec sums[3][4] = {{{0}}};
    const idx after = plain ? 1 : s->after, length = s->length * after, before = s->before;
    const idx whole = plain ? length : length / LANES * LANES;
    uintptr_t at = ahead->at, pace = ahead->pace;
    m += first * length;
    for (idx i = 0; i < whole; i += LANES) {
        FETCH(at, pace);
        UNROLL for (int r = 0; r < rows; r++) {
            const vec values = *(const vec *)(x + r * length + i);
            UNROLL for (int c = 0; c < columns; c++)
                sums[c][r] += *(const vec *)(m + c * length + i) * values;
        }
    }
    ahead->at = at;
    UNROLL for (int c = 0; c < columns; c++) {
        const vec *v = sums[c];
        const vec low = (vec){v[0][0], v[1][0], v[0][2], v[1][2]} + (vec){v[0][1], v[1][1], v[0][3], v[1][3]};
        const vec high = (vec){v[2][0], v[3][0], v[2][2], v[3][2]} + (vec){v[2][1], v[3][1], v[2][3], v[3][3]};
        vec totals = (vec){low[0], low[1], high[0], high[1]} + (vec){low[2], low[3], high[2], high[3]};
        for (idx i = whole; i < length; i++) {
            vec values = {0};
            UNROLL for (int r = 0; r < rows; r++) values[r] = x[r * length + i];
            totals += m[c * length + i] * values;
        }
        const idx j = first + c;
        if (after == 1 && rows == LANES) *(vec *)(out + j * before) = totals;
        else UNROLL for (int r = 0; r < rows; r++)
            out[(j / after * before + r) * after + j % after] = totals[r];
    }
}

TILE void dot_columns(const double *x, const double *m, double *out, const Step *s, Ahead *ahead,
                      const int plain, const int rows) {
    const idx width = s->width * s->after;
    for (idx c = 0, count; c < width; c += count) {
        count = next_columns(width - c);
        if (count == 3) dot_tile(x, m, out, c, s, ahead, plain, rows, 3);
        else if (count == 2) dot_tile(x, m, out, c, s, ahead, plain, rows, 2);
        else dot_tile(x, m, out, c, s, ahead, plain, rows, 1);
    }
}

/* A step whose vectors run along the mode that is summed, for `after` below LANES. */
static FAST void dot(const double *x, const double *m, double *out, const Step *step, Ahead *shared) {
    const Step own = *step, *s = &own; /* copies, which no store to `out` can be feared to change */
    Ahead local = *shared, *ahead = &local;
    const idx length = s->length * s->after;
    idx b = 0;
    if (s->after == 1 && length % LANES == 0)
        for (; b + LANES <= s->before; b += LANES)
            dot_columns(x + b * length, m, out + b, s, ahead, 1, LANES);
    for (; b + LANES <= s->before; b += LANES)
        dot_columns(x + b * length, m, out + b * s->after, s, ahead, 0, LANES);
    for (; b < s->before; b++) dot_columns(x + b * length, m, out + b * s->after, s, ahead, 0, 1);
    *shared = local;
}

static FAST void widen(const float *x, double *out, idx count) {
    for (idx i = 0; i < count; i++) out[i] = x[i];
}

/* contract(arrays, voxels, itemsize, rows, steps, matrices, workspace size, picks, results) */
static PyObject *contract(PyObject *self, PyObject *args) {
    Py_buffer arrays, rows, program, matrices, picks, results;
    Py_ssize_t voxels, itemsize, size;
    if (!PyArg_ParseTuple(args, "y*nny*y*y*ny*w*", &arrays, &voxels, &itemsize, &rows, &program,
                          &matrices, &size, &picks, &results))
        return NULL;
    char *memory = malloc(8 * (size + (itemsize == 4) * voxels) + LINE);
    if (memory) {
        Py_BEGIN_ALLOW_THREADS
        const Step *steps = program.buf, *end = steps + program.len / sizeof(Step);
        const idx *row = rows.buf, *pick = picks.buf, count = rows.len / 8, bytes = voxels * itemsize;
        double *work = (double *)(memory + -(uintptr_t)memory % LINE), *out = results.buf;
        uintptr_t pace = 1;
        memcpy(work, matrices.buf, matrices.len);
        for (idx i = 0; i < count; i++) {
            const double *subject = (const double *)((const char *)arrays.buf + row[i] * bytes);
            const uintptr_t next = (uintptr_t)arrays.buf + row[i + (i + 1 < count)] * bytes;
            Ahead ahead = {next, pace};
            if (itemsize == 4) {
                widen((const float *)subject, work + size, voxels);
                subject = work + size;
            }
            for (const Step *s = steps; s < end; s++)
                (s->after < LANES ? dot : spread)(s->source < 0 ? subject : work + s->source,
                                                  work + s->matrix, work + s->target, s, &ahead);
            for (idx j = 0; j < picks.len / 8; j++) *out++ = work[pick[j]];
            if (i == 0) { /* at a pace of one, the first subject has counted the turns */
                pace = bytes > MOST_FETCHED ? 0 : bytes / (ahead.at - next + 1) + 1;
                pace = pace > LINE ? LINE : pace;
            }
        }
        Py_END_ALLOW_THREADS
    }
    free(memory);
    Py_buffer *held[] = {&arrays, &rows, &program, &matrices, &picks, &results};
    for (int i = 0; i < 6; i++) PyBuffer_Release(held[i]);
    if (!memory) return PyErr_NoMemory();
    Py_RETURN_NONE;
}

TILE void add_rows(const void *arrays, idx voxels, const idx *row, const double *weights, idx width,
                   double *restrict totals, const int rows, const int single) {
    /* A stretch is read from memory for the first column, and from the cache for the others. */
    for (idx first = 0; first < voxels; first += STRETCH)
        for (idx c = 0; c < width; c++) {
            const idx last = first + STRETCH < voxels ? first + STRETCH : voxels;
            double weight[4], *out = totals + c * voxels;
            UNROLL for (int r = 0; r < rows; r++) weight[r] = weights[r * width + c];
            for (idx v = first; v < last; v++) {
                double total = out[v];
                UNROLL for (int r = 0; r < rows; r++) {
                    const idx at = row[r] * voxels + v;
                    total += weight[r] * (single ? ((const float *)arrays)[at] : ((const double *)arrays)[at]);
                }
                out[v] = total;
            }
        }
}

static FAST void add_all(const void *arrays, idx voxels, int single, const idx *row, idx count,
                         const double *weights, idx width, double *out) {
    idx i = 0;
    for (; i + 4 <= count; i += 4)
        single ? add_rows(arrays, voxels, row + i, weights + i * width, width, out, 4, 1)
               : add_rows(arrays, voxels, row + i, weights + i * width, width, out, 4, 0);
    for (; i < count; i++)
        single ? add_rows(arrays, voxels, row + i, weights + i * width, width, out, 1, 1)
               : add_rows(arrays, voxels, row + i, weights + i * width, width, out, 1, 0);
}

/* accumulate(arrays, voxels, itemsize, rows, weights, totals) adds to each total those rows,
 * weighted by its column of the weights. */
static PyObject *accumulate(PyObject *self, PyObject *args) {
    Py_buffer arrays, rows, weights, totals;
    Py_ssize_t voxels, itemsize;
    if (!PyArg_ParseTuple(args, "y*nny*y*w*", &arrays, &voxels, &itemsize, &rows, &weights, &totals))
        return NULL;
    Py_BEGIN_ALLOW_THREADS
    add_all(arrays.buf, voxels, itemsize == 4, rows.buf, rows.len / 8, weights.buf,
            totals.len / 8 / voxels, totals.buf);
    Py_END_ALLOW_THREADS
    Py_buffer *held[] = {&arrays, &rows, &weights, &totals};
    for (int i = 0; i < 4; i++) PyBuffer_Release(held[i]);
    Py_RETURN_NONE;
}

TILE void moment_rows(const double *x, const double *vector, idx voxels, double *out, const int rows) {
    vec sums[4][3] = {{{0}}};
    const idx whole = voxels / LANES * LANES;
    for (idx i = 0; i < whole; i += LANES)
        UNROLL for (int r = 0; r < rows; r++) {
            const vec values = *(const vec *)(x + r * voxels + i);
            sums[r][0] += values * *(const vec *)(vector + i);
            sums[r][1] += values;
            sums[r][2] += values * values;
        }
    UNROLL for (int r = 0; r < rows; r++, x += voxels, out += 3) {
        UNROLL for (int k = 0; k < 3; k++)
            out[k] = sums[r][k][0] + sums[r][k][1] + sums[r][k][2] + sums[r][k][3];
        for (idx i = whole; i < voxels; i++)
            out[0] += x[i] * vector[i], out[1] += x[i], out[2] += x[i] * x[i];
    }
}

static FAST void all_moments(const double *x, const double *vector, idx voxels, idx count, double *out) {
    idx i = 0;
    for (; i + 4 <= count; i += 4) moment_rows(x + i * voxels, vector, voxels, out + 3 * i, 4);
    for (; i < count; i++) moment_rows(x + i * voxels, vector, voxels, out + 3 * i, 1);
}

/* moments(arrays, vector, results) gives each row's product with the vector, its sum, and its sum
 * of squares. */
static PyObject *moments(PyObject *self, PyObject *args) {
    Py_buffer arrays, vector, results;
    if (!PyArg_ParseTuple(args, "y*y*w*", &arrays, &vector, &results)) return NULL;
    Py_BEGIN_ALLOW_THREADS
    all_moments(arrays.buf, vector.buf, vector.len / 8, results.len / 24, results.buf);
    Py_END_ALLOW_THREADS
    Py_buffer *held[] = {&arrays, &vector, &results};
    for (int i = 0; i < 3; i++) PyBuffer_Release(held[i]);
    Py_RETURN_NONE;
}

static PyMethodDef methods[] = {{"contract", contract, METH_VARARGS, NULL},
                                {"accumulate", accumulate, METH_VARARGS, NULL},
                                {"moments", moments, METH_VARARGS, NULL},
                                {NULL, NULL, 0, NULL}};
static struct PyModuleDef module = {PyModuleDef_HEAD_INIT, "_kernel", NULL, -1, methods};

PyMODINIT_FUNC PyInit__kernel(void) {
    if (!SUPPORTED) {
        PyErr_SetString(PyExc_ImportError, "this processor lacks AVX2");
        return NULL;
    }
    PyObject *made = PyModule_Create(&module);
    if (made && PyModule_AddIntConstant(made, "VERSION", VERSION) < 0) Py_CLEAR(made);
    return made;
}
