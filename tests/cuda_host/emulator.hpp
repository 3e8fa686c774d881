// CUDA's execution model on one host thread, for tests. Each CUDA thread is a fiber that runs
// until it meets a barrier or a shuffle. A warp runs as far ahead as those allow, and the order of
// the warps flips from block to block, so that a missing barrier gives a wrong answer.
#include <ucontext.h>

#include <cmath>
#include <cstdlib>
#include <cstring>
#include <string>
#include <utility>

#define __global__
#define __device__
#define __forceinline__ inline
#define __launch_bounds__(...)
#define __shared__ static
#define __syncthreads() emulator::wait(emulator::AT_BARRIER, __LINE__)
#define __shfl_sync(mask, value, lane) emulator::shuffle(mask, value, lane, __LINE__)
#define __shfl_xor_sync(mask, value, bits) __shfl_sync(mask, value, threadIdx.x % 32 ^ (bits))

static struct { unsigned x; } threadIdx, blockIdx, blockDim;

inline double __longlong_as_double(long long bits) {
    double value;
    std::memcpy(&value, &bits, sizeof value);
    return value;
}

namespace emulator {

enum State { READY, AT_BARRIER, AT_SHUFFLE, DONE };

struct Fiber {
    void *context[5];
    bool started;
    State state;
    int line;
    unsigned mask, from;
    double sent, received;
};

static Fiber fibers[1024];
static void *scheduler[5];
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
    transfer(self.context, scheduler);
}

static double shuffle(unsigned mask, double value, unsigned lane, int line) {
    Fiber &self = fibers[threadIdx.x];
    self.mask = mask, self.sent = value, self.from = lane % 32;
    wait(AT_SHUFFLE, line);
    return self.received;
}

static void live() {
    for (;;) body(arguments), wait(DONE, 0);
}

SWITCHES static void start() {
    static ucontext_t context;
    getcontext(&context);
    context.uc_stack.ss_size = 1 << 16;
    context.uc_stack.ss_sp = std::malloc(context.uc_stack.ss_size);
    makecontext(&context, live, 0);
    if (!__builtin_setjmp(scheduler)) setcontext(&context);
}

static const char *run_warp(unsigned first) {
    Fiber *warp = fibers + first;
    for (;;) {
        int shuffling = 0;
        for (unsigned lane = 0; lane < 32; ++lane) {
            threadIdx.x = first + lane;
            if (std::exchange(warp[lane].started, true)) transfer(scheduler, warp[lane].context);
            else start();
            shuffling += warp[lane].state == AT_SHUFFLE;
        }
        if (!shuffling) return nullptr;
        for (unsigned lane = 0; lane < 32; ++lane) {
            if (shuffling < 32 || warp[lane].mask != ~0u || warp[lane].line != warp[0].line)
                return "the lanes of a warp did not all reach the same shuffle";
            warp[lane].received = warp[warp[lane].from].sent;
        }
    }
}

static const char *run_block() {
    static bool backwards;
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

template <class T> const char *type_name();
template <> const char *type_name<long long>() { return "int "; }
template <> const char *type_name<double>() { return "float "; }
template <> const char *type_name<const float *>() { return "reads:float32 "; }
template <> const char *type_name<const double *>() { return "reads:float64 "; }
template <> const char *type_name<float *>() { return "writes:float32 "; }
template <> const char *type_name<double *>() { return "writes:float64 "; }

template <class... T> std::string signature(void (*)(T...)) {
    return (std::string() + ... + type_name<T>());
}

template <class... T, size_t... K>
void call(void (*kernel)(T...), void **values, std::index_sequence<K...>) {
    kernel(*static_cast<T *>(values[K])...);
}

template <class... T> void call(void (*kernel)(T...), void **values) {
    call(kernel, values, std::index_sequence_for<T...>());
}

static const char *launch(void (*kernel)(void **), unsigned blocks, unsigned threads, void **values) {
    body = kernel, arguments = values, blockDim.x = threads;
    for (blockIdx.x = 0; blockIdx.x < blocks; ++blockIdx.x) {
        if (const char *fault = run_block()) {
            for (Fiber &fiber : fibers) fiber.started = false;
            return fault;
        }
    }
    return nullptr;
}

}  // namespace emulator

#define EXPORT(name)                                                                              \
    extern "C" const char *signature_##name() {                                                   \
        static const std::string text = emulator::signature(name);                                \
        return text.c_str();                                                                      \
    }                                                                                             \
    extern "C" const char *launch_##name(unsigned blocks, unsigned threads, void **values) {      \
        return emulator::launch([](void **v) { emulator::call(name, v); }, blocks, threads, values); \
    }
