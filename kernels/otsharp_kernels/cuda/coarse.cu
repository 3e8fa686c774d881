// The coarse step Rᵀ s (L Lᵀ)⁻¹ s R of a two-level preconditioner. coarse.py explains `steps`.

constexpr int WIDEST_BAND = 256;

// Each item has `parts` blocks, which take R's rows. The last to finish then substitutes, in x.
// That has `band` zeros at both ends, and its groups are padded to `count` times `band`.
extern "C" __global__ void __launch_bounds__(512, 1)
    coarse_solve(Index m, Index groups, Index band, Index count, Index parts, const int *starts, const int *heads,
                 const double *weights, const double *scale, const double *steps, const double *residual,
                 double *x, int *tickets) {
    __shared__ double found[WIDEST_BAND];
    const int lane = threadIdx.x % WARP, warp = threadIdx.x / WARP, warps = blockDim.x / WARP;
    const Index item = blockIdx.x / parts, part = blockIdx.x % parts, length = (count + 2) * band;
    x += item * length;
    for (Index place = part * warps + warp; place < length; place += parts * warps) {
        const Index group = place - band;
        double sum = 0.0;
        if (group >= 0 && group < groups) {
            for (int k = starts[group] + lane; k < starts[group + 1]; k += WARP) sum += weights[k] * residual[item * m + heads[k]];
            sum = sum_of_lanes(sum) * scale[item * groups + group];
        }
        if (lane == 0) x[place] = sum;
    }
    if (!add_across_blocks(x, 0, 0, part, parts, tickets + item * parts)) return;
    for (int k = 0; k < 2 * count; ++k) {
        __syncthreads();
        const double *matrix = steps + (item * 2 * count + k) * 2 * band * band;
        double *pair = x + (k < count ? k : 2 * count - k) * band;
        for (int i = warp; i < band; i += warps) {
            double sum = 0.0;
            for (int j = lane; j < 2 * band; j += WARP) sum += matrix[i * 2 * band + j] * __ldcg(pair + j);
            sum = sum_of_lanes(sum);
            if (lane == 0) found[i] = sum;
        }
        __syncthreads();
        EACH_PLACE(i, band) pair[(k < count) * band + i] = found[i];
    }
}

// Rᵀ s x, by the rows of Rᵀ, which are short.
extern "C" __global__ void __launch_bounds__(256)
    coarse_spread(Index items, Index m, Index groups, Index band, Index count, const int *starts, const int *heads,
                  const double *weights, const double *scale, const double *x, double *out) {
    const Index place = Index(blockIdx.x) * blockDim.x + threadIdx.x, item = place / m;
    if (item >= items) return;
    double sum = 0.0;
    for (int k = starts[place % m]; k < starts[place % m + 1]; ++k) {
        sum += weights[k] * scale[item * groups + heads[k]] * x[(item * (count + 2) + 1) * band + heads[k]];
    }
    out[place] = sum;
}
