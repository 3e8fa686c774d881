// What all the threads of a block do together. Every sum has a fixed order, so a result is the same
// in every run on one device.

typedef long long Index;

constexpr int WARP = 32, MOST_WARPS = 16;
constexpr unsigned ALL_LANES = 0xffffffffu;

// NVRTC has no system headers, and so no INFINITY.
__device__ __forceinline__ double infinity() { return __longlong_as_double(0x7ff0000000000000LL); }
__device__ __forceinline__ double not_a_number() { return __longlong_as_double(0x7ff8000000000000LL); }
__device__ __forceinline__ Index least(Index a, Index b) { return a < b ? a : b; }

__device__ __forceinline__ double times_power(double value, double known, int power) {
    return power == 0 ? value : power > 0 ? value * known : known > 0.0 ? value / known : 0.0;
}

// A thread gets the same places in every such loop, so it needs no barrier to read what it wrote.
#define EACH_BETWEEN(j, from, to) _Pragma("unroll 1") for (int j = (from) + threadIdx.x; j < (to); j += blockDim.x)
#define EACH_PLACE(j, size) EACH_BETWEEN(j, 0, size)

__device__ __forceinline__ double sum_of_lanes(double value) {
#pragma unroll
    for (int step = WARP / 2; step > 0; step /= 2) value += __shfl_xor_sync(ALL_LANES, value, step);
    return value;
}

// Every thread gets the same result.
template <bool GREATEST>
__device__ __forceinline__ double across(double value) {
    __shared__ double parts[MOST_WARPS];
    const auto join = [](double x, double y) { return GREATEST ? fmax(x, y) : x + y; };
#pragma unroll
    for (int step = WARP / 2; step > 0; step /= 2) {
        value = join(value, __shfl_xor_sync(ALL_LANES, value, step));
    }
    if (blockDim.x == WARP) return value;
    __syncthreads();
    if (threadIdx.x % WARP == 0) parts[threadIdx.x / WARP] = value;
    __syncthreads();
    value = parts[0];
#pragma unroll 1
    for (int warp = 1; warp < blockDim.x / WARP; ++warp) value = join(value, parts[warp]);
    return value;
}

__device__ __forceinline__ double total(double value) { return across<false>(value); }
__device__ __forceinline__ double largest(double value) { return across<true>(value); }

__device__ __forceinline__ double dot(const double *x, const double *y, int size) {
    double sum = 0.0;
    EACH_PLACE(j, size) sum += x[j] * y[j];
    return total(sum);
}

// Add the rows of `count` blocks, which are `step` apart, into the first. The last block of each few to
// finish adds up those few, so none waits for another. The `tickets` start at 0, and end so.
// The block that makes the last sum gets true, and sees all that the others wrote before they came here.
__device__ __forceinline__ bool add_across_blocks(double *rows, Index step, int width, int own, int count,
                                                  int *tickets) {
    constexpr int FEW = 4;
#pragma unroll 1
    for (int gap = 1; gap < count; gap *= FEW) {
        own -= own % (gap * FEW);
        const int members = least(FEW, (count - own + gap - 1) / gap);
        if (members == 1) continue;
        __threadfence();
        __syncthreads();
        unsigned *ticket = reinterpret_cast<unsigned *>(tickets) + own + gap;
        if (!__syncthreads_or(threadIdx.x == 0 && atomicInc(ticket, members - 1) == members - 1)) return false;
        __threadfence();
#pragma unroll 4
        for (int j = threadIdx.x; j < width; j += blockDim.x) {
            double sum = 0.0;
#pragma unroll
            for (int k = 0; k < FEW; ++k) sum += k < members ? __ldcg(rows + (own + k * gap) * step + j) : 0.0;
            rows[own * step + j] = sum;
        }
    }
    return true;
}

// Solve a symmetric system in place, from its upper triangle. A null pivot gives 0.
__device__ __forceinline__ void eliminate(double *matrix, int stride, int size, double *right) {
    const auto inverse = [=](int k) {
        return matrix[k * stride + k] > 1e-290 ? 1 / matrix[k * stride + k] : 0.0;
    };
#pragma unroll 1
    for (int k = 0; k < size; ++k) {
        __syncthreads();
        const double *upper = matrix + k * stride, pivot = inverse(k);
        EACH_PLACE(j, size) {
            if (j <= k) continue;
            const double factor = upper[j] * pivot;
            right[j] -= factor * right[k];
            for (int i = k + 1; i <= j; ++i) matrix[i * stride + j] -= factor * upper[i];
        }
    }
#pragma unroll 1
    for (int k = size - 1; k > 0; --k) {
        __syncthreads();
        const double found = right[k] * inverse(k);
        EACH_PLACE(i, k) right[i] -= matrix[i * stride + k] * found;
    }
    __syncthreads();
    EACH_PLACE(k, size) right[k] *= inverse(k);
    __syncthreads();
}
