// What the source that CuPy generates expects of NVRTC, and of the headers that need CUDA's own.
#include <cassert>
#include <cstddef>
#include <type_traits>

#include "emulator.hpp"

using std::isfinite, std::isinf, std::isnan, std::signbit, std::abs;

template <class A, class B> std::common_type_t<A, B> min(A a, B b) { return b < a || a != a ? b : a; }
template <class A, class B> std::common_type_t<A, B> max(A a, B b) { return a < b || a != a ? b : a; }

template <class T> struct complex {};  // which some real kernels have an overload for
template <class T> T norm(complex<T>) { std::abort(); }

#define __shfl_up_sync(mask, value, by, width) \
    __shfl_sync(mask, value, threadIdx.x - (threadIdx.x % (width) < (by) ? 0 : (by)))

class float16 {
    _Float16 value;

   public:
    float16() = default;
    template <class T> float16(T given) : value(_Float16(given)) {}
    operator float() const { return value; }
};
inline bool isinf(float16 x) { return std::isinf(float(x)); }
inline bool isnan(float16 x) { return std::isnan(float(x)); }
inline bool isfinite(float16 x) { return std::isfinite(float(x)); }

#define __popc __builtin_popcount
#define __popcll __builtin_popcountll
#define CUDART_NAN __builtin_nan("")
#define CUDART_NAN_F __builtin_nanf("")

#include <cupy/carray.cuh>
