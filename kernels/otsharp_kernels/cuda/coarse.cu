// The coarse step Rᵀ s (L Lᵀ)⁻¹ s R of a two-level preconditioner. coarse.py explains `steps`.
//
// Each item has `parts` blocks, which share the rows of R or Rᵀ. The last to finish goes on alone. Given the
// `numbers` of a run of conjugate gradients, that block also takes half of its step, which saves a launch each.

constexpr int WIDEST_BAND = 256;

// One item of that run, or a busy one that is never stored.
__device__ __forceinline__ Item iterated(Index k, Index m, double *numbers, double *vectors) {
    Item item = {};
    if (!numbers) return item;
    item.m = m, item.vectors = vectors + k * m * HISTORY;
    item.load(reinterpret_cast<Record *>(numbers)[k]);
    return item;
}

// Substitute in x, which has `band` zeros at both ends, and its groups padded to `count` times `band`.
// Within a step the residual is not yet known. It is the last less a multiple of S times the direction, so
// both go through R, and the second waits behind x.
extern "C" __global__ void __launch_bounds__(512, 1)
    coarse_solve(Index m, Index groups, Index band, Index count, Index parts, const int *starts, const int *heads,
                 const double *weights, const double *scale, double *x, int *tickets, const double *steps,
                 const double *residual, const double *scaling, const double *marginal, double *numbers,
                 double *vectors, double *scaled, const double *columns) {
    __shared__ double found[WIDEST_BAND];
    const int lane = threadIdx.x % WARP, warp = threadIdx.x / WARP, warps = blockDim.x / WARP;
    const Index k = blockIdx.x / int(parts), part = blockIdx.x % int(parts), own = k * m, length = (count + 2) * band;
    Item item = iterated(k, m, numbers, vectors);
    if (item.status == DONE) return;
    x += 2 * k * length, residual = numbers ? item.column(CG_RESIDUAL) : residual + own;
    for (Index place = part * warps + warp; place < length; place += parts * warps) {
        const Index group = place - band;
        double sum = 0.0, image = 0.0;
        if (group >= 0 && group < groups) {
            for (int entry = starts[group] + lane; entry < starts[group + 1]; entry += WARP) {
                const int j = heads[entry];
                sum += weights[entry] * residual[j];
                if (numbers) image += weights[entry] * item.image_at(j, columns + own, marginal + own, scaling + own);
            }
            sum = sum_of_lanes(sum) * scale[k * groups + group], image = sum_of_lanes(image) * scale[k * groups + group];
        }
        if (lane == 0) x[place] = sum, x[length + place] = image;
    }
    if (!add_across_blocks(x, 0, 0, part, parts, tickets + k * parts)) return;
    if (numbers) {
        const double moved = item.cg_update(columns + own, marginal + own, scaling + own);
        item.store(reinterpret_cast<Record *>(numbers)[k], scaled + own);
        EACH_PLACE(place, length) x[place] = __ldcg(x + place) - moved * __ldcg(x + length + place);
    }
    for (int step = 0; step < 2 * count; ++step) {
        __syncthreads();
        const double *matrix = steps + (k * 2 * count + step) * 2 * band * band;
        double *pair = x + (step < count ? step : 2 * count - step) * band;
        for (int i = warp; i < band; i += warps) {
            double sum = 0.0;
            for (int j = lane; j < 2 * band; j += WARP) sum += matrix[i * 2 * band + j] * __ldcg(pair + j);
            sum = sum_of_lanes(sum);
            if (lane == 0) found[i] = sum;
        }
        __syncthreads();
        EACH_PLACE(i, band) pair[(step < count) * band + i] = found[i];
    }
}

// Rᵀ s x, by the rows of Rᵀ, which are short.
extern "C" __global__ void __launch_bounds__(512, 1)
    coarse_spread(Index m, Index groups, Index band, Index count, Index parts, const int *starts, const int *heads,
                  const double *weights, const double *scale, const double *x, int *tickets, double *out,
                  const double *scaling, const double *marginal, double *numbers, double *vectors, double *scaled) {
    const Index k = blockIdx.x / int(parts), part = blockIdx.x % int(parts), own = k * m;
    Item item = iterated(k, m, numbers, vectors);
    if (item.status == DONE) return;
    x += (2 * k * (count + 2) + 1) * band, scale += k * groups;
    EACH_BETWEEN(j, part * m / parts, (part + 1) * m / parts) {
        double sum = 0.0;
        for (int entry = starts[j]; entry < starts[j + 1]; ++entry) sum += weights[entry] * scale[heads[entry]] * x[heads[entry]];
        out[own + j] = sum;
    }
    if (!numbers || !add_across_blocks(out, 0, 0, part, parts, tickets + k * parts)) return;
    item.cg_direction(out + own, marginal + own, scaling + own, scaled + own);
    item.store(reinterpret_cast<Record *>(numbers)[k], scaled + own);
}
