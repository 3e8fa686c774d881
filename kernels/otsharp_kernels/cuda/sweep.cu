// r = K v and the column sums of (w * r^power) K, in one read of the stored kernel K.
//
// A block owns a slab of rows and a panel of columns. Each thread keeps its 8 columns of v, of the
// sums and of the present rows in registers, and loads the next rows while the block adds up r.
// A kernel wider than one panel takes two launches: one without w, then one without v.

constexpr int OWNED = 8, MOST_WARPS = 16;

#define SWEEP_PARAMETERS                                                                          \
    Index n, Index m, Index panels, Index slabs, Index span, const double *v, Index has_v,        \
        const double *w, Index has_w, Index power, double *rows, double *columns
#define SWEEP_ARGUMENTS n, m, panels, slabs, span, v, has_v, w, has_w, power, rows, columns

template <class Real, int ROWS>
__device__ __forceinline__ void load_rows(Real (&entries)[ROWS][OWNED], const Real *from, Index m,
                                          Index rows_left, int columns_left) {
#pragma unroll
    for (int r = 0; r < ROWS; ++r) {
#pragma unroll
        for (int c = 0; c < OWNED; ++c) {
            const int j = c * blockDim.x + threadIdx.x;
            entries[r][c] = r < rows_left && j < columns_left ? from[r * m + j] : Real(0);
        }
    }
}

template <int LANES>
__device__ __forceinline__ double sum_of_lanes(double value) {
#pragma unroll
    for (int step = LANES / 2; step > 0; step /= 2) value += __shfl_xor_sync(ALL_LANES, value, step);
    return value;
}

template <class Real, int ROWS>
__device__ __forceinline__ void sweep(const Real *kernel, SWEEP_PARAMETERS) {
    // Two sets take turns, so that one barrier serves each step.
    __shared__ double dots[2][ROWS][MOST_WARPS];
    constexpr int LANES = WARP / ROWS;  // that finish each row
    const int lane = threadIdx.x % WARP, warp = threadIdx.x / WARP, warps = blockDim.x / WARP;
    const Index panel = blockIdx.x % panels, share = blockIdx.x / panels, item = share / slabs;
    const Index left = panel * OWNED * blockDim.x, first = share % slabs * span;
    const int width = least(m - left, OWNED * blockDim.x), height = least(span, n - first);
    kernel += (item * n + first) * m + left;

    double scaling[OWNED], sums[OWNED] = {};
#pragma unroll
    for (int c = 0; c < OWNED; ++c) {
        const int j = c * blockDim.x + threadIdx.x;
        scaling[c] = has_v && j < width ? v[item * m + left + j] : 0.0;
    }
    Real now[ROWS][OWNED], next[ROWS][OWNED];
    load_rows(next, kernel, m, height, width);
    for (int done = 0, turn = 0; done < height; done += ROWS, turn ^= 1) {
#pragma unroll
        for (int k = 0; k < ROWS * OWNED; ++k) now[k / OWNED][k % OWNED] = next[k / OWNED][k % OWNED];
        if (done + ROWS < height) {
            load_rows(next, kernel + (done + ROWS) * m, m, height - done - ROWS, width);
        }
        double dot = 0.0;
        if (has_v) {
#pragma unroll
            for (int r = 0; r < ROWS; ++r) {
                double part = 0.0;
#pragma unroll
                for (int c = 0; c < OWNED; ++c) part += now[r][c] * scaling[c];
                part = sum_of_lanes<WARP>(part);
                if (lane == 0) dots[turn][r][warp] = part;
            }
            __syncthreads();
            for (int k = lane % LANES; k < warps; k += LANES) dot += dots[turn][lane / LANES][k];
            dot = sum_of_lanes<LANES>(dot);
        }
        const Index i = first + done + lane / LANES;
        const bool inside = done + lane / LANES < height;
        if (has_v && inside && warp == 0 && lane % LANES == 0) {
            rows[(item * panels + panel) * n + i] = dot;
        }
        if (!has_w) continue;
        double factor = inside ? w[item * n + i] : 0.0;
        if (power != 0) factor = power > 0 ? factor * dot : dot > 0.0 ? factor / dot : 0.0;
#pragma unroll
        for (int r = 0; r < ROWS; ++r) {
            const double of_row = __shfl_sync(ALL_LANES, factor, r * LANES);
#pragma unroll
            for (int c = 0; c < OWNED; ++c) sums[c] += now[r][c] * of_row;
        }
    }
#pragma unroll
    for (int c = 0; c < OWNED; ++c) {
        const int j = c * blockDim.x + threadIdx.x;
        if (has_w && j < width) columns[share * m + left + j] = sums[c];
    }
}

extern "C" __global__ void __launch_bounds__(512) sweep_float32(const float *kernel, SWEEP_PARAMETERS) {
    sweep<float, 2>(kernel, SWEEP_ARGUMENTS);
}

extern "C" __global__ void __launch_bounds__(512) sweep_float64(const double *kernel, SWEEP_PARAMETERS) {
    sweep<double, 2>(kernel, SWEEP_ARGUMENTS);
}
