// A product with many small stored kernels, each on its own places in the vectors. A place of -1 is padding.

constexpr int MOST_PLACED = 1024;  // rows of each

// One block for each kernel, which it reads twice: the second time from the cache. With `shared_columns`,
// the kernels are one problem's, and add to columns that start at 0. As in sweep.cu, NaN first saves the reading.
extern "C" __global__ void __launch_bounds__(256)
    placed_product(Index n, Index m, const float *single, const double *entries, const int *row_places,
                   const int *column_places, Index shared_columns, const double *v, const double *w,
                   Index power, double *rows, double *columns) {
    __shared__ double sums[MOST_PLACED];
    const Index first = blockIdx.x * n * m;
    const auto entry = [=](int i, int j) { return single ? single[first + i * m + j] : entries[first + i * m + j]; };
    const bool skips = shared_columns && isnan(v ? v[0] : w[0]);
    row_places += blockIdx.x * n, column_places += blockIdx.x * m;
    for (int i = threadIdx.x / WARP; i < n; i += blockDim.x / WARP) {
        double sum = skips ? not_a_number() : 0.0;
        if (v && !skips) {
#pragma unroll 4
            for (int j = threadIdx.x % WARP; j < m; j += WARP) {
                if (column_places[j] >= 0) sum += entry(i, j) * v[column_places[j]];
            }
            sum = sum_of_lanes(sum);
        }
        if (threadIdx.x % WARP > 0) continue;
        const int place = row_places[i];
        if (v && place >= 0) rows[place] = sum;
        sums[i] = w && place >= 0 ? times_power(w[place], sum, v ? power : 0) : 0.0;
    }
    if (!w) return;
    __syncthreads();
    EACH_PLACE(j, m) {
        if (column_places[j] < 0) continue;
        double sum = skips ? not_a_number() : 0.0;
#pragma unroll 4
        for (int i = 0; i < (skips ? 0 : n); ++i) sum += entry(i, j) * sums[i];
        if (shared_columns) atomicAdd(columns + column_places[j], sum);
        else columns[column_places[j]] = sum;
    }
}
