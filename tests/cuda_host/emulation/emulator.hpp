// CUDA's execution model on the host, for tests. Each CUDA thread is a fiber that runs
// until it meets a barrier or a shuffle. A warp runs as far ahead as those allow, and the order of
// the warps flips from block to block, so that a missing barrier gives a wrong answer.
// Blocks run one after another, or with CONCURRENT on several host threads, for ThreadSanitizer.
#include <ucontext.h>

#include <math.h>

#include <cstdlib>
#include <cstring>
#include <utility>

#ifdef CONCURRENT
#include "concurrent.hpp"
#define OF_A_BLOCK static thread_local
#else
#define OF_A_BLOCK static
inline void __threadfence() {}
inline unsigned atomicInc(unsigned *x, unsigned top) { return std::exchange(*x, *x < top ? *x + 1 : 0); }
template <class T> T atomicAdd(T *to, T value) { return std::exchange(*to, *to + value); }
template <class Work> static void on_workers(unsigned, Work work) { work(0, 1); }
#endif

#define __global__
#define __device__
#define __host__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __shared__ OF_A_BLOCK
#define __syncthreads() emulator::wait(emulator::AT_BARRIER, __LINE__)
#define __syncthreads_or(vote) emulator::poll(vote, __LINE__)
#define __syncwarp() __shfl_sync(~0u, 0, 0)
#define __shfl_sync(mask, value, lane) emulator::shuffle(mask, value, lane, __LINE__)
#define __shfl_xor_sync(mask, value, bits, ...) __shfl_sync(mask, value, threadIdx.x % 32 ^ (bits))

OF_A_BLOCK struct { unsigned x; } threadIdx, blockIdx;
static struct { unsigned x; } blockDim, gridDim;

inline int max(int a, int b) { return a < b ? b : a; }
inline int __double2hiint(double x) { return __builtin_bit_cast(long long, x) >> 32; }
inline double __hiloint2double(unsigned high, unsigned low) {
    return __builtin_bit_cast(double, (unsigned long long)high << 32 | low);
}
inline int __double2loint(double x) { return __builtin_bit_cast(long long, x); }
inline int __float_as_int(float x) { return __builtin_bit_cast(int, x); }
inline double __ldcg(const double *from) { return *from; }
inline float __fadd_rn(float a, float b) { return a + b; }
inline float __fmul_rn(float a, float b) { return a * b; }

inline double __longlong_as_double(long long bits) { return __builtin_bit_cast(double, bits); }

namespace emulator {

enum State { READY, AT_BARRIER, AT_SHUFFLE, DONE };

struct Fiber {
    void *context[5], *stack;
    bool started;
    State state;
    int line;
    unsigned mask, from;
    double sent, received;
};

OF_A_BLOCK Fiber fibers[1024];
OF_A_BLOCK void *scheduler[5];
OF_A_BLOCK void *dynamic_shared;
static void (*body)(void **);
static void **arguments;

// The builtins switch stacks without the system call that swapcontext makes.
#define SWITCHES __attribute__((noipa, no_sanitize("address")))
SWITCHES static void jump(void **to) { __builtin_longjmp(to, 1); }
SWITCHES static void transfer(void **from, void **to) {
    if (!__builtin_setjmp(from)) jump(to);
}

static void wait(State state, int line) {
    Fiber &self = fibers[threadIdx.x];
    self.state = state, self.line = line;
    // Going straight to the next lane saves half the switches.
    const bool onward = threadIdx.x % 32 < 31 && fibers[threadIdx.x + 1].started;
    transfer(self.context, onward ? fibers[++threadIdx.x].context : scheduler);
}

template <class T> static T shuffle(unsigned mask, T value, unsigned lane, int line) {
    Fiber &self = fibers[threadIdx.x];
    self.mask = mask, self.sent = value, self.from = lane % 32;
    wait(AT_SHUFFLE, line);
    return self.received;
}

static bool poll(bool vote, int line) {
    OF_A_BLOCK bool any;
    any = false, wait(AT_BARRIER, line);
    any |= vote, wait(AT_BARRIER, line);
    const bool result = any;
    return wait(AT_BARRIER, line), result;
}

static void forget_fibers() {
    for (Fiber &fiber : fibers) fiber.started = false, std::free(std::exchange(fiber.stack, nullptr));
}

static void live() {
    for (;;) body(arguments), wait(DONE, 0);
}

SWITCHES static void start() {
    OF_A_BLOCK ucontext_t context;
    getcontext(&context);
    context.uc_stack.ss_size = 1 << 16;
    context.uc_stack.ss_sp = fibers[threadIdx.x].stack = std::malloc(context.uc_stack.ss_size);
    makecontext(&context, live, 0);
    if (!__builtin_setjmp(scheduler)) setcontext(&context);
}

static const char *run_warp(unsigned first) {
    Fiber *warp = fibers + first;
    for (;;) {
        for (threadIdx.x = first; threadIdx.x < first + 32; ++threadIdx.x) {
            Fiber &next = fibers[threadIdx.x];
            if (std::exchange(next.started, true)) transfer(scheduler, next.context);
            else start();
        }
        int shuffling = 0;
        for (unsigned lane = 0; lane < 32; ++lane) shuffling += warp[lane].state == AT_SHUFFLE;
        if (!shuffling) return nullptr;
        for (unsigned lane = 0; lane < 32; ++lane) {
            if (shuffling < 32 || warp[lane].mask != ~0u || warp[lane].line != warp[0].line)
                return "the lanes of a warp did not all reach the same shuffle";
            warp[lane].received = warp[warp[lane].from].sent;
        }
    }
}

static const char *run_block() {
    OF_A_BLOCK bool backwards;
    backwards = !backwards;
    do {
        for (unsigned k = 0; k < blockDim.x; k += 32)
            if (const char *fault = run_warp(backwards ? blockDim.x - 32 - k : k)) return fault;
        for (unsigned k = 0; k < blockDim.x; ++k)
            if (fibers[k].state != fibers[0].state || fibers[k].line != fibers[0].line)
                return "the threads of a block did not all reach the same barrier";
    } while (fibers[0].state != DONE);
    return nullptr;
}

template <class T> constexpr const char *type_name = "other ";
template <> constexpr const char *type_name<long long> = "int ";
template <> constexpr const char *type_name<double> = "float ";
template <> constexpr const char *type_name<const float *> = "reads:float32 ";
template <> constexpr const char *type_name<const double *> = "reads:float64 ";
template <> constexpr const char *type_name<const int *> = "reads:int32 ";
template <> constexpr const char *type_name<const long long *> = "reads:int64 ";
template <> constexpr const char *type_name<int *> = "writes:int32 ";
template <> constexpr const char *type_name<long long *> = "writes:int64 ";
template <> constexpr const char *type_name<float *> = "writes:float32 ";
template <> constexpr const char *type_name<double *> = "writes:float64 ";

template <class... T> static const char *signature(void (*)(T...)) {
    static char text[1024];
    text[0] = 0;
    (std::strcat(text, type_name<T>), ...);
    return text;
}

template <class... T, size_t... K>
void call(void (*kernel)(T...), void **values, std::index_sequence<K...>) {
    kernel(*static_cast<std::remove_reference_t<T> *>(values[K])...);
}

template <class... T> void call(void (*kernel)(T...), void **values) {
    call(kernel, values, std::index_sequence_for<T...>());
}

// A kernel with no barrier and no shuffle needs no fibers.
template <bool plain>
static const char *launch(void (*kernel)(void **), unsigned blocks, unsigned threads, unsigned shared, void **values) {
    blockDim.x = threads, gridDim.x = blocks, body = kernel, arguments = values;
    if constexpr (plain) {
        for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x)
            for (threadIdx.x = 0; threadIdx.x < threads; ++threadIdx.x) kernel(values);
        return nullptr;
    }
    static bool backwards;  // since blocks may run in any order too
    backwards = !backwards;
    const char *fault = nullptr;
    on_workers(blocks, [&](unsigned first, unsigned workers) {
        const char *own = nullptr;
        dynamic_shared = std::malloc(shared);  // no more, so that AddressSanitizer sees an overrun
        for (unsigned k = first; k < blocks && !own; k += workers) {
            blockIdx.x = backwards ? blocks - 1 - k : k;
            own = run_block();
        }
        std::free(dynamic_shared);
        if (own || workers > 1) forget_fibers();
        if (own) __atomic_store_n(&fault, own, __ATOMIC_RELAXED);
    });
    return fault;
}

}  // namespace emulator

#define EXPORT(name)                                                                              \
    extern "C" const char *signature_##name() { return emulator::signature(name); }               \
    extern "C" const char *launch_##name(unsigned blocks, unsigned threads, unsigned shared,      \
                                         void **values) {                                         \
        const auto kernel = [](void **given) { emulator::call(name, given); };                    \
        return emulator::launch<PLAIN>(kernel, blocks, threads, shared, values);                  \
    }
