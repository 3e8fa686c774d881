// r = K v and the column sums of (w * r^power) K, in one read of the stored kernel K.
//
// A block owns a slab of rows and a panel of columns. Each thread keeps its OWNED columns of the sums
// and of the present rows in registers, while the next rows come into the cache.
// If r is needed for the columns, a panel must be whole rows: a wider kernel takes two launches, one
// without w and then one that is given r.

constexpr int NARROW = 8, WIDE = 24, WIDE_DOUBLE = 16;  // columns for each thread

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

// Stands for an entry times its logarithm to base 2. In two parts, that keeps all the entry's digits.
struct Logged {
    float entry;
};
__device__ __forceinline__ Split operator*(Logged logged, Split x) {
    int whole;
    const float part = log2f(fmaxf(frexpf(logged.entry, &whole), 0.5f));
    const Split product = logged.entry * x;
    return float(whole) * product + part * product;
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

// `columns` is (slabs, items, m), and its first part gets the sum of them all.
#define SWEEP_PARAMETERS                                                                          \
    Index n, Index m, Index panels, Index slabs, Index span, const double *v, const double *w,    \
        const double *known, Index power, double *rows, double *columns, int *tickets
#define SWEEP_ARGUMENTS n, m, panels, slabs, span, v, w, known, power, rows, columns, tickets

template <class Real, int ROWS, int OWNED>
__device__ __forceinline__ void load_rows(Real (&entries)[ROWS][OWNED], const Real *from, Index m,
                                          int rows_left, int columns_left) {
#pragma unroll
    for (int r = 0; r < ROWS; ++r, from += m) {
#pragma unroll
        for (int c = 0; c < OWNED; ++c) {
            entries[r][c] = r < rows_left && c * WARP < columns_left ? from[c * WARP] : Real(0);
        }
    }
}

template <class Real, int ROWS, int OWNED>
__device__ __forceinline__ void prefetch_rows(const Real *from, Index m, int rows_left, int columns_left) {
    constexpr int LINE = 128 / sizeof(Real);
#pragma unroll
    for (int k = 0; k * LINE < ROWS * OWNED; ++k) {
        const int r = threadIdx.x % ROWS, j = (k * blockDim.x + threadIdx.x) / ROWS * LINE;
#ifdef __CUDA_ARCH__
        if (r < rows_left && j < columns_left) asm volatile("prefetch.global.L2 [%0];" ::"l"(from + r * m + j));
#endif
    }
}

// An `Entry` is made of each `Real` of the kernel, and the results are times `unit`.
template <class Real, class Entry, class Sum, int ROWS, int OWNED, bool SPLIT>
__device__ __forceinline__ void sweep(const Real *kernel, SWEEP_PARAMETERS, double unit = 1.0) {
    // Two sets take turns, so that one barrier serves each step.
    __shared__ Sum dots[2][ROWS][MOST_WARPS];
    constexpr int LANES = WARP / ROWS;  // that finish each row
    constexpr bool BOTH = OWNED != NARROW;  // a wide sweep always has v and w
    const int lane = threadIdx.x % WARP, warp = threadIdx.x / WARP, warps = blockDim.x / WARP;
    // A thread's columns are WARP apart, so that they take one address.
    const int mine = warp * OWNED * WARP + lane;
    const int panel = blockIdx.x % int(panels), slab = blockIdx.x / int(panels) % int(slabs);
    const Index item = blockIdx.x / int(panels * slabs), items = gridDim.x / int(panels * slabs);
    const Index left = Index(panel) * OWNED * blockDim.x, first = slab * span;
    const int width = least(m - left, OWNED * blockDim.x), height = least(span, n - first);
    const Index rows_at = (item * panels + panel) * n + first, columns_at = (slab * items + item) * m + left;
    kernel += (item * n + first) * m + left;

    // All the results are NaN then, which is how an item that has finished saves its sweep.
    if (v ? isnan(v[item * m]) : isnan(w[item * n]) || (known && isnan(known[item * n]))) {
        if (v) EACH_PLACE(i, height) rows[rows_at + i] = not_a_number();
        if (w && slab == 0) EACH_PLACE(j, width) columns[columns_at + j] = not_a_number();
        return;
    }

    int v_top = LEAST_EXPONENT, w_top = LEAST_EXPONENT;
    if (SPLIT && v) {
        EACH_PLACE(j, width) v_top = max(v_top, exponent_of(v[item * m + left + j]));
        v_top = largest(v_top);
    }
    // Each thread's own part of v, for lack of registers. A wide one waits where the sums will go.
    extern __shared__ double own_part[];  // NARROW for each thread, so that small blocks take little
    Sum *scaling = reinterpret_cast<Sum *>(OWNED == NARROW ? own_part : columns + columns_at) + mine;
    const auto held = [=](int c) { return OWNED == NARROW || c * WARP < width - mine; };
#pragma unroll 4
    for (int c = 0; c < OWNED; ++c) {
        const double value = v && mine + c * WARP < width ? v[item * m + left + mine + c * WARP] : 0.0;
        if (held(c)) scaling[c * WARP] = Sum(value * (SPLIT ? raiser(v_top) * unit : 1.0));
    }
    // Registers are short, so what the loop seldom needs waits in shared memory.
    __shared__ volatile Index places[6];
    places[0] = item * n + first, places[1] = rows_at, places[2] = item * m + left;
    places[3] = items * m, places[4] = slab, places[5] = (item * panels + panel) * slabs;
    Sum sums[OWNED] = {};
#pragma unroll 1
    for (int done = 0, turn = 0; done < height; done += ROWS, turn ^= 1) {
        Real now[ROWS][OWNED];
        load_rows(now, kernel + mine, m, height - done, width - mine);
        kernel += ROWS * m;
        prefetch_rows<Real, ROWS, OWNED>(kernel, m, height - done - ROWS, width);
        const int i = done + lane / LANES;
        const bool inside = i < height;
        double dot = !BOTH && known && inside ? known[places[0] + i] : 0.0;
        if (BOTH || v) {
#pragma unroll
            for (int r = 0; r < ROWS; ++r) {
                Sum part = {};
#pragma unroll
                for (int c = 0; c < OWNED; ++c) {
                    if (held(c)) part = c ? part + Entry{now[r][c]} * scaling[c * WARP] : Entry{now[r][c]} * scaling[0];
                }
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
        if (!BOTH && !w) continue;
        double factor = inside ? w[places[0] + i] : 0.0;
        factor = times_power(factor, dot, power);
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
            const Sum of_row = ROWS > 1 ? of_lane(own, r * LANES) : own;
#pragma unroll
            for (int c = 0; c < OWNED; ++c) sums[c] = sums[c] + Entry{now[r][c]} * of_row;
        }
    }
    if (!w) return;
    __syncthreads();  // no load of the scaling may pass the stores that replace it
    columns += places[2];
    double *out = columns + places[4] * places[3] + mine;
#pragma unroll
    for (int c = 0; c < OWNED; ++c) {
        if (mine + c * WARP < width) out[c * WARP] = double(sums[c]) * (SPLIT ? lowerer(w_top) * unit : 1.0);
    }
    add_across_blocks(columns, places[3], width, places[4], slabs, tickets + places[5]);
}

extern "C" __global__ void __launch_bounds__(512, 1) sweep_float32(const float *kernel, SWEEP_PARAMETERS) {
    sweep<float, float, Split, 4, NARROW, true>(kernel, SWEEP_ARGUMENTS);
}

extern "C" __global__ void __launch_bounds__(512, 1) sweep_float32_wide(const float *kernel, SWEEP_PARAMETERS) {
    sweep<float, float, Split, 1, WIDE, true>(kernel, SWEEP_ARGUMENTS);
}

// For GPUs whose float64 is fast: there it takes fewer cycles than a Split.
extern "C" __global__ void __launch_bounds__(512, 1) sweep_mixed(const float *kernel, SWEEP_PARAMETERS) {
    sweep<float, float, double, 2, NARROW, false>(kernel, SWEEP_ARGUMENTS);
}

extern "C" __global__ void __launch_bounds__(512, 1) sweep_mixed_wide(const float *kernel, SWEEP_PARAMETERS) {
    sweep<float, float, double, 1, WIDE, false>(kernel, SWEEP_ARGUMENTS);
}

extern "C" __global__ void __launch_bounds__(512, 1) sweep_float64(const double *kernel, SWEEP_PARAMETERS) {
    sweep<double, double, double, 2, NARROW, false>(kernel, SWEEP_ARGUMENTS);
}

extern "C" __global__ void __launch_bounds__(512, 1) sweep_float64_wide(const double *kernel, SWEEP_PARAMETERS) {
    sweep<double, double, double, 1, WIDE_DOUBLE, false>(kernel, SWEEP_ARGUMENTS);
}

// With K log K in the place of K.
extern "C" __global__ void __launch_bounds__(512, 1) sweep_logged(const float *kernel, SWEEP_PARAMETERS) {
    sweep<float, Logged, Split, 2, NARROW, true>(kernel, SWEEP_ARGUMENTS, 0.6931471805599453);
}
