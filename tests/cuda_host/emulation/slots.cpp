// C functions that call Python ones. Unlike those of ctypes, they pass an exception on.
#include <utility>

extern "C" {
void *PyObject_CallFunction(void *, const char *, ...);
long long PyLong_AsLongLong(void *);
void Py_IncRef(void *), Py_DecRef(void *);
int Py_IsInitialized();
int PyGILState_Ensure();
void PyGILState_Release(int);
}

using Word = long long;  // every argument and result here fits in one
static struct { void *handler; bool object; Word failure; } slots[96];

template <int K> Word slot(Word a, Word b, Word c, Word d, Word e, Word f, Word g, Word h, Word i, Word j) {
    // CuPy frees its memory as Python shuts down, when the handlers have lost their modules.
    if (!Py_IsInitialized()) return slots[K].object ? Py_IncRef(slots[K].handler), Word(slots[K].handler) : 0;
    const int lock = PyGILState_Ensure();
    void *result = PyObject_CallFunction(slots[K].handler, "LLLLLLLLLL", a, b, c, d, e, f, g, h, i, j);
    Word word = result ? Word(result) : slots[K].failure;
    if (result && !slots[K].object) word = PyLong_AsLongLong(result), Py_DecRef(result);
    PyGILState_Release(lock);
    return word;
}

template <int... K> void *address(int k, std::integer_sequence<int, K...>) {
    void *all[] = {(void *)slot<K>...};
    return all[k];
}

extern "C" void *bind(void *handler, bool object, Word failure) {
    static int used;
    Py_IncRef(handler);  // for good: a slot is called until the very end
    slots[used] = {handler, object, failure};
    return address(used++, std::make_integer_sequence<int, 96>());
}
