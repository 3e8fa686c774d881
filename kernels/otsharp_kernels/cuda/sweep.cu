// r = K v and the column sums of (w * r^power) K, in one read of the stored kernel K.
//
// A block owns a slab of rows and a panel of columns. Each thread keeps its 8 columns of the sums
// and of the present rows in registers, while the next rows come into the cache.
// A kernel wider than one panel takes two launches: one without w, then one that is given r.

constexpr int OWNED = 8;

// A number of about 46 bits, for GPUs that are slow in float64. Plain float32 sums would not do:
// their noise differs from pass to pass, and would swamp the gain that a step is judged by.
struct Split {
    float high, low;
    Split() = default;
    __device__ __forceinline__ Split(float high, float low) : high(high), low(low) {}
    __device__ __forceinline__ explicit Split(double x) : high(x), low(x - double(float(x))) {}
    __device__ __forceinline__ explicit operator double() const { return double(high) + double(low); }
};

// Knuth's exact sum. The intrinsics keep the compiler from fusing a product into it.
__device__ __forceinline__ Split operator+(Split x, Split y) {
    const float sum = __fadd_rn(x.high, y.high), part = sum - x.high;
    return {sum, (x.high - (sum - part)) + (y.high - part) + (x.low + y.low)};
}
__device__ __forceinline__ Split operator*(float entry, Split x) {
    const float product = __fmul_rn(entry, x.high);
    return {product, fmaf(entry, x.low, fmaf(entry, x.high, -product))};
}
__device__ __forceinline__ double of_lane(double x, int lane) { return __shfl_sync(ALL_LANES, x, lane); }
__device__ __forceinline__ Split of_lane(Split x, int lane) {
    return {__shfl_sync(ALL_LANES, x.high, lane), __shfl_sync(ALL_LANES, x.low, lane)};
}

template <int LANES, class Sum>
__device__ __forceinline__ Sum gathered(Sum value) {
#pragma unroll
    for (int step = LANES / 2; step > 0; step /= 2) value = value + of_lane(value, threadIdx.x % WARP ^ step);
    return value;
}

// A Split has float32's range, so the greatest number is brought to 2^100, which leaves 2^-226 of it.
constexpr int LEAST_EXPONENT = 200, PEAK = 100;
__device__ __forceinline__ int exponent_of(double x) { return __double2hiint(x) >> 20 & 0x7ff; }
__device__ __forceinline__ double raiser(int top) { return __hiloint2double((2046 + PEAK - top) << 20, 0); }
__device__ __forceinline__ double lowerer(int top) { return __hiloint2double((top - PEAK) << 20, 0); }

#define SWEEP_PARAMETERS                                                                          \
    Index n, Index m, Index panels, Index slabs, Index span, const double *v, const double *w,    \
        const double *known, Index power, double *rows, double *columns
#define SWEEP_ARGUMENTS n, m, panels, slabs, span, v, w, known, power, rows, columns

// At fixed distances from each other, so that a thread's columns take one address.
__device__ __forceinline__ int owned(int c) { return (threadIdx.x / WARP * OWNED + c) * WARP + threadIdx.x % WARP; }

template <class Real, int ROWS>
__device__ __forceinline__ void load_rows(Real (&entries)[ROWS][OWNED], const Real *from, Index m,
                                          int rows_left, int columns_left) {
    from += owned(0), columns_left -= owned(0);
#pragma unroll
    for (int r = 0; r < ROWS; ++r, from += m) {
#pragma unroll
        for (int c = 0; c < OWNED; ++c) {
            entries[r][c] = r < rows_left && c * WARP < columns_left ? from[c * WARP] : Real(0);
        }
    }
}

// A thread has OWNED * ROWS entries, which is at most a cache line, so one request each will do.
template <class Real, int ROWS>
__device__ __forceinline__ void prefetch_rows(const Real *from, Index m, int rows_left, int columns_left) {
    const int r = threadIdx.x % ROWS, j = threadIdx.x / ROWS * (128 / sizeof(Real));
#ifdef __CUDA_ARCH__
    if (r < rows_left && j < columns_left) asm volatile("prefetch.global.L2 [%0];" ::"l"(from + r * m + j));
#endif
}

template <class Real, class Sum, int ROWS, bool SPLIT>
__device__ __forceinline__ void sweep(const Real *kernel, SWEEP_PARAMETERS) {
    // Two sets take turns, so that one barrier serves each step.
    __shared__ Sum dots[2][ROWS][MOST_WARPS];
    constexpr int LANES = WARP / ROWS;  // that finish each row
    const int lane = threadIdx.x % WARP, warp = threadIdx.x / WARP, warps = blockDim.x / WARP;
    const Index panel = blockIdx.x % panels, share = blockIdx.x / panels, item = share / slabs;
    const Index left = panel * OWNED * blockDim.x, first = share % slabs * span;
    const int width = least(m - left, OWNED * blockDim.x), height = least(span, n - first);
    kernel += (item * n + first) * m + left;

    int v_top = LEAST_EXPONENT, w_top = LEAST_EXPONENT;
    if (SPLIT && v) {
        EACH_PLACE(j, width) v_top = max(v_top, exponent_of(v[item * m + left + j]));
        v_top = largest(v_top);
    }
    __shared__ Sum scaling[MOST_WARPS * WARP * OWNED];  // each thread's own, for lack of registers
    Sum sums[OWNED] = {};
#pragma unroll
    for (int c = 0; c < OWNED; ++c) {
        const int j = owned(c);
        scaling[j] = Sum(v && j < width ? v[item * m + left + j] * (SPLIT ? raiser(v_top) : 1.0) : 0.0);
    }
    // Registers are short, so what the loop seldom needs waits in shared memory.
    __shared__ volatile Index places[3];
    places[0] = item * n + first, places[1] = (item * panels + panel) * n + first;
    places[2] = share * m + left;
#pragma unroll 1
    for (int done = 0, turn = 0; done < height; done += ROWS, turn ^= 1) {
        Real now[ROWS][OWNED];
        load_rows(now, kernel + done * m, m, height - done, width);
        prefetch_rows<Real, ROWS>(kernel + (done + ROWS) * m, m, height - done - ROWS, width);
        const int i = done + lane / LANES;
        const bool inside = i < height;
        double dot = known && inside ? known[places[0] + i] : 0.0;
        if (v) {
#pragma unroll
            for (int r = 0; r < ROWS; ++r) {
                Sum part = now[r][0] * scaling[owned(0)];
#pragma unroll
                for (int c = 1; c < OWNED; ++c) part = part + now[r][c] * scaling[owned(0) + c * WARP];
                part = gathered<WARP>(part);
                if (lane == 0) dots[turn][r][warp] = part;
            }
            __syncthreads();
            Sum sum = {};
#pragma unroll 1
            for (int k = lane % LANES; k < warps; k += LANES) sum = sum + dots[turn][lane / LANES][k];
            dot = double(gathered<LANES>(sum)) * (SPLIT ? lowerer(v_top) : 1.0);
            if (inside && warp == 0 && lane % LANES == 0) rows[places[1] + i] = dot;
        }
        if (!w) continue;
        double factor = inside ? w[places[0] + i] : 0.0;
        if (power != 0) factor = power > 0 ? factor * dot : dot > 0.0 ? factor / dot : 0.0;
        if constexpr (SPLIT) {
            int top = max(w_top, exponent_of(factor));
#pragma unroll
            for (int step = LANES; step < WARP; step *= 2) top = max(top, __shfl_xor_sync(ALL_LANES, top, step));
            if (top > w_top) {
                // In two halves, since one factor could underflow where the product does not.
                const float early = ldexpf(1.0f, (w_top - top) / 2), late = ldexpf(1.0f, (w_top - top - 1) / 2);
#pragma unroll
                for (int c = 0; c < OWNED; ++c) sums[c] = {sums[c].high * early * late, sums[c].low * early * late};
            }
            factor *= raiser(w_top = top);
        }
        const Sum own = Sum(factor);
#pragma unroll
        for (int r = 0; r < ROWS; ++r) {
            const Sum of_row = of_lane(own, r * LANES);
#pragma unroll
            for (int c = 0; c < OWNED; ++c) sums[c] = sums[c] + now[r][c] * of_row;
        }
    }
#pragma unroll
    for (int c = 0; c < OWNED; ++c) {
        const int j = owned(c);
        if (w && j < width) columns[places[2] + j] = double(sums[c]) * (SPLIT ? lowerer(w_top) : 1.0);
    }
}

extern "C" __global__ void __launch_bounds__(512, 1) sweep_float32(const float *kernel, SWEEP_PARAMETERS) {
    sweep<float, Split, 4, true>(kernel, SWEEP_ARGUMENTS);
}

// For GPUs whose float64 is fast: there it takes fewer cycles than a Split.
extern "C" __global__ void __launch_bounds__(512, 1) sweep_mixed(const float *kernel, SWEEP_PARAMETERS) {
    sweep<float, double, 2, false>(kernel, SWEEP_ARGUMENTS);
}

extern "C" __global__ void __launch_bounds__(512, 1) sweep_float64(const double *kernel, SWEEP_PARAMETERS) {
    sweep<double, double, 2, false>(kernel, SWEEP_ARGUMENTS);
}
