/* The extension module around the built kernels.
 *
 * It offers only the targets that this processor can run. Each call checks its arguments against
 * the kernel's declared types, writes them as the words that objects.py describes, and runs the
 * kernel without the GIL. A type is written as
 *
 *     i, d, ?     an integer, a float, a bool
 *     ( ... )     a tuple
 *     r2f8        an array: r is read, w is written, and s is read with any strides; then its
 *                 axes, and its dtype as NumPy's kind and size. r and w are C-contiguous
 */
#include <Python.h>
#include <stdint.h>
#include <string.h>
#include <time.h>

#ifdef _WIN32
#include <windows.h>
#else
#include <sched.h>
#endif

#include "kernels.h"

/* What the kernels call while they wait for each other. */

int otsharp_clock(struct timespec *time, int base) { return timespec_get(time, base); }

int otsharp_yield(void) {
#ifdef _WIN32
    return SwitchToThread();
#else
    return sched_yield();
#endif
}

/* The processor. */

#if defined(__x86_64__) || defined(_M_X64)
#ifdef _MSC_VER
#include <intrin.h>
#else
#include <cpuid.h>
#endif

typedef struct { uint32_t eax, ebx, ecx, edx; } Registers;

/* Zeros for a leaf that the processor does not have. */
static Registers cpuid(uint32_t leaf) {
    Registers found = {0, 0, 0, 0};
#ifdef _MSC_VER
    int last[4];
    __cpuid(last, (int)(leaf & 0x80000000u));
    if (leaf <= (uint32_t)last[0]) __cpuidex((int *)&found, (int)leaf, 0);
#else
    __get_cpuid_count(leaf, 0, &found.eax, &found.ebx, &found.ecx, &found.edx);
#endif
    return found;
}

/* The registers that the operating system saves when it switches threads. */
static uint32_t saved_registers(void) {
#ifdef _MSC_VER
    return (uint32_t)_xgetbv(0);
#else
    uint32_t low, high;
    __asm__ volatile("xgetbv" : "=a"(low), "=d"(high) : "c"(0));
    return low;
#endif
}

#define BIT(k) (1u << (k))
static int has(uint32_t bits, uint32_t wanted) { return (bits & wanted) == wanted; }

/* The level of the x86-64 psABI, from 1 to 4. */
static int x86_level(void) {
    uint32_t basic = cpuid(1).ecx, extended = cpuid(0x80000001u).ecx, newer = cpuid(7).ebx;
    /* SSE3, SSSE3, CMPXCHG16B, SSE4.1, SSE4.2 and POPCNT; LAHF */
    if (!has(basic, BIT(0) | BIT(9) | BIT(13) | BIT(19) | BIT(20) | BIT(23))) return 1;
    if (!has(extended, BIT(0))) return 1;
    /* FMA, MOVBE, OSXSAVE, AVX and F16C; LZCNT; BMI1, AVX2 and BMI2; the XMM and YMM registers */
    if (!has(basic, BIT(12) | BIT(22) | BIT(27) | BIT(28) | BIT(29))) return 2;
    if (!has(extended, BIT(5)) || !has(newer, BIT(3) | BIT(5) | BIT(8))) return 2;
    if (!has(saved_registers(), BIT(1) | BIT(2))) return 2;
    /* AVX-512 F, DQ, CD, BW and VL; the mask and ZMM registers */
    if (!has(newer, BIT(16) | BIT(17) | BIT(28) | BIT(30) | BIT(31))) return 3;
    return has(saved_registers(), BIT(5) | BIT(6) | BIT(7)) ? 4 : 3;
}

static int runs_here(const char *target) {
    const char *level = strstr(target, "-v");
    return !level || level[2] - '0' <= x86_level();
}
#else
static int runs_here(const char *target) { return strcmp(target, "generic") == 0; }
#endif

/* The arguments. */

enum { MOST_WORDS = 256, MOST_ARRAYS = 28, WORDS_OF_AN_ARRAY = 9 }; /* of up to four axes */

typedef struct {
    const char *name; /* of the kernel */
    const char *type; /* of the next argument */
    int64_t words[MOST_WORDS];
    int word_count;
    Py_buffer arrays[MOST_ARRAYS]; /* which are held until the kernel returns */
    int array_count;
} Call;

static int refuse(Call *call, PyObject *given, const char *wanted) {
    PyErr_Format(PyExc_TypeError, "The kernel %s wants %s where its types go on with %s, got %R.",
                 call->name, wanted, call->type, (PyObject *)Py_TYPE(given));
    return -1;
}

/* NumPy's kind for a format of the struct module. It is 0 unless the bytes are in native order. */
static char kind_of(const char *format) {
    /* NumPy writes "=d" for an unaligned array, and "<d" for one that came from ctypes. Every
     * target is little-endian. */
    if (format[0] && strchr("@=<", format[0])) format++;
    if (!format[0] || format[1]) return 0;
    if (strchr("fd", format[0])) return 'f';
    return strchr("ilq", format[0]) ? 'i' : strchr("ILQ", format[0]) ? 'u' : 0;
}

static int add_array(Call *call, PyObject *given) {
    char use = call->type[0], kind = call->type[2];
    int axes = call->type[1] - '0', size = call->type[3] - '0';
    Py_buffer *array = &call->arrays[call->array_count];
    if (PyObject_GetBuffer(given, array, PyBUF_RECORDS_RO) < 0) return -1;
    call->array_count++;
    if (array->ndim != axes) return refuse(call, given, "other axes");
    if (array->itemsize != size || kind_of(array->format) != kind)
        return refuse(call, given, "another dtype");
    /* An array that is a view of a message or a file, as Dask's are, may start at any byte. Every
     * target can load from there, but the atomic operations on what is written cannot. */
    if (use == 'w' && array->len && (uintptr_t)array->buf % size)
        return refuse(call, given, "aligned memory");
    if (use != 's' && !PyBuffer_IsContiguous(array, 'C'))
        return refuse(call, given, "a C-contiguous array");
    if (use == 'w' && array->readonly) return refuse(call, given, "a writable array");
    int64_t *words = &call->words[call->word_count];
    words[0] = (int64_t)(intptr_t)array->buf;
    for (int axis = 0; axis < axes; axis++) {
        words[1 + axis] = array->shape[axis];
        words[1 + axes + axis] = array->strides[axis];
    }
    call->word_count += 1 + 2 * axes;
    call->type += 4;
    return 0;
}

static int add_number(Call *call, PyObject *given) {
    int64_t *word = &call->words[call->word_count++];
    if (*call->type == 'd') {
        double number = PyFloat_AsDouble(given);
        memcpy(word, &number, sizeof number);
    } else {
        *word = *call->type == 'i' ? PyLong_AsLongLong(given) : PyObject_IsTrue(given);
    }
    call->type++;
    return PyErr_Occurred() ? -1 : 0;
}

static int add(Call *call, PyObject *given) {
    if (call->word_count + WORDS_OF_AN_ARRAY > MOST_WORDS || call->array_count == MOST_ARRAYS)
        return refuse(call, given, "more room than module.c has");
    if (strchr("rws", *call->type)) return add_array(call, given);
    if (*call->type != '(') return add_number(call, given);
    if (!PyTuple_Check(given)) return refuse(call, given, "a tuple");
    call->type++;
    for (Py_ssize_t k = 0; k < PyTuple_Size(given); k++) {
        if (*call->type == ')') return refuse(call, given, "fewer arguments");
        if (add(call, PyTuple_GetItem(given, k)) < 0) return -1;
    }
    if (*call->type != ')') return refuse(call, given, "more arguments");
    call->type++;
    return 0;
}

/* The kernels. */

typedef struct {
    PyMethodDef method;
    const char *arguments;
    int64_t (*entries[TARGET_COUNT])(const int64_t *);
} Kernel;

static PyObject *run(PyObject *number, PyObject *arguments);

#define KERNEL(name, arguments, ...) {{name, run, METH_VARARGS, NULL}, arguments, {__VA_ARGS__}},
static Kernel kernels[] = {KERNELS{{NULL, NULL, 0, NULL}, NULL, {NULL}}};
static const char *const targets[] = {TARGETS};

/* ``number`` counts through the kernels, and within each through the targets. */
static PyObject *run(PyObject *number, PyObject *arguments) {
    long place = PyLong_AsLong(number);
    const Kernel *kernel = &kernels[place / TARGET_COUNT];
    Call call;
    call.name = kernel->method.ml_name;
    call.type = kernel->arguments;
    call.word_count = call.array_count = 0;
    int64_t outcome = -1;
    if (add(&call, arguments) == 0) {
        Py_BEGIN_ALLOW_THREADS
        outcome = kernel->entries[place % TARGET_COUNT](call.words);
        Py_END_ALLOW_THREADS
    }
    while (call.array_count) PyBuffer_Release(&call.arrays[--call.array_count]);
    if (outcome == 2) return PyErr_Format(PyExc_RuntimeError, "The kernel %s raised.", call.name);
    return outcome < 0 ? NULL : PyBool_FromLong((long)outcome);
}

static PyObject *kernels_for(PyObject *module, PyObject *name) {
    int target = 0;
    if (!PyUnicode_Check(name)) return PyErr_Format(PyExc_TypeError, "%R is no target.", name);
    while (target < TARGET_COUNT && PyUnicode_CompareWithASCIIString(name, targets[target]))
        target++;
    if (target == TARGET_COUNT || !runs_here(targets[target]))
        return PyErr_Format(PyExc_ValueError, "No kernels for %R can run here.", name);
    PyObject *found = PyDict_New();
    for (long k = 0; found && kernels[k].arguments; k++) {
        PyObject *number = PyLong_FromLong(k * TARGET_COUNT + target);
        PyObject *function = number ? PyCFunction_NewEx(&kernels[k].method, number, NULL) : NULL;
        if (!function || PyDict_SetItemString(found, kernels[k].method.ml_name, function) < 0)
            Py_CLEAR(found);
        Py_XDECREF(function);
        Py_XDECREF(number);
    }
    return found;
}

static int fill(PyObject *module) {
    PyObject *usable = PyDict_New();
    int status = usable ? PyModule_AddObjectRef(module, "targets", usable) : -1;
    for (int k = 0; status == 0 && k < TARGET_COUNT; k++)
        status = PyDict_SetItemString(usable, targets[k], runs_here(targets[k]) ? Py_True : Py_False);
    Py_XDECREF(usable);
    return status < 0 ? -1 : PyModule_AddStringConstant(module, "digest", DIGEST);
}

static PyMethodDef functions[] = {
    {"kernels", kernels_for, METH_O, "Each kernel by its name, for one of the targets."},
    {NULL, NULL, 0, NULL},
};
static PyModuleDef_Slot slots[] = {{Py_mod_exec, (void *)fill}, {0, NULL}};
static PyModuleDef definition = {
    PyModuleDef_HEAD_INIT, "_built", "otsharp's kernels.", 0, functions, slots, NULL, NULL, NULL,
};

PyMODINIT_FUNC PyInit__built(void) { return PyModuleDef_Init(&definition); }
