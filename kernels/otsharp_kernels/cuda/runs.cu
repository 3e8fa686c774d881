// A sparse cost, whose row i has the entries from starts[i] to starts[i + 1]. A warp takes each row.

// The warp's item and row, and its lane's first entry. Past the last row it has no entries.
#define OWN_RUN                                                                       \
    const Index flat = (Index(blockIdx.x) * blockDim.x + threadIdx.x) / WARP;         \
    const Index item = flat / n, first = starts[flat % n] + threadIdx.x % WARP;       \
    const Index end = item < items ? starts[flat % n + 1] : 0

// exp(g_j - M_ij / reg - shift_i), where the shift is the row's greatest exponent.
extern "C" __global__ void __launch_bounds__(256)
    absorb_runs(Index items, Index n, Index m, const Index *starts, const int *heads, const double *costs,
                Index costs_item, double inverse_reg, double floor, const double *g, double *out,
                double *shift) {
    OWN_RUN;
    double top = -infinity();
    for (Index k = first; k < end; k += WARP) {
        const double logit = g[item * m + heads[k]] - costs[item * costs_item + k] * inverse_reg;
        out[item * starts[n] + k] = logit, top = fmax(top, logit);
    }
    for (int step = WARP / 2; step > 0; step /= 2) top = fmax(top, __shfl_xor_sync(ALL_LANES, top, step));
    for (Index k = first; k < end; k += WARP) {
        double &entry = out[item * starts[n] + k];
        entry = entry - top > floor ? exp(entry - top) : 0.0;
    }
    if (item < items && threadIdx.x % WARP == 0) shift[flat] = top;
}

// Each row's entries times x * known^power. With an `order`, that says where each entry is stored.
extern "C" __global__ void __launch_bounds__(256)
    sum_runs(Index items, Index n, Index m, const Index *starts, const int *heads, const Index *order,
             const double *entries, const double *x, const double *known, Index power, double *out) {
    OWN_RUN;
    double sum = 0.0;
    for (Index k = first; k < end; k += WARP) {
        const Index j = item * m + heads[k];
        sum += entries[item * starts[n] + (order ? order[k] : k)] * times_power(x[j], power ? known[j] : 0.0, power);
    }
    sum = sum_of_lanes(sum);
    if (item < items && threadIdx.x % WARP == 0) out[flat] = sum;
}
