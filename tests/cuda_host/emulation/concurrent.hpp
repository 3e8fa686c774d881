// Blocks on host threads, and CUDA's fences and atomics in terms that ThreadSanitizer knows.
//
// An atomic orders nothing by itself. What a block wrote before a fence is visible to another block
// only if the first then makes an atomic, and the second makes one on the same place and then a fence.
// The sanitizer has no fences, so that rule is spelled out with its releases and acquires.
#include <sanitizer/tsan_interface.h>

#include <algorithm>
#include <thread>
#include <vector>

namespace fences {

constexpr unsigned WORKERS = 5;  // so that blocks which are 1, 4 or 16 apart get different ones
constexpr int MOST = 1 << 20;    // atomics in a launch

// Each atomic in order: its place, and the fence that came before it, if any did.
static struct { unsigned *place; char *fence; } atomics[MOST];
static char names[MOST];
static int made, named, busy;
static thread_local char *last;
static thread_local bool published;
static thread_local int unseen = -1;  // the last atomic since the last fence

// The sanitizer must not see this lock, or it would order the blocks.
#define UNSEEN __attribute__((noinline, no_sanitize("thread")))
UNSEEN static void lock() { while (__atomic_exchange_n(&busy, 1, __ATOMIC_ACQUIRE)) {} }
UNSEEN static void unlock() { __atomic_store_n(&busy, 0, __ATOMIC_RELEASE); }

}  // namespace fences

UNSEEN static void __threadfence() {
    using namespace fences;
    for (int k = 0; k < unseen; ++k)
        if (atomics[k].place == atomics[unseen].place && atomics[k].fence) __tsan_acquire(atomics[k].fence);
    unseen = -1;
    if (!last || published) last = names + __atomic_fetch_add(&named, 1, __ATOMIC_RELAXED), published = false;
    __tsan_release(last);
}

UNSEEN static unsigned atomicInc(unsigned *x, unsigned top) {
    using namespace fences;
    lock();
    const unsigned old = *x;
    *x = old < top ? old + 1 : 0;
    atomics[unseen = made++] = {x, last}, published = true;
    unlock();
    return old;
}

UNSEEN static void atomicAdd(double *to, double value) { fences::lock(), *to += value, fences::unlock(); }

template <class Work> static void on_workers(unsigned blocks, Work work) {
    fences::made = fences::named = 0;
    std::vector<std::thread> workers;
    for (unsigned k = 0; k < std::min(blocks, fences::WORKERS); ++k) workers.emplace_back(work, k, fences::WORKERS);
    for (std::thread &worker : workers) worker.join();
}
