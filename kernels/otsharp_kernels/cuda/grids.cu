// Products with F ⊗ G on a grid of two axes, between two scalings. A block makes one line of the
// result, and reads all of the vector and G for it, so this is for grids that the cache holds.

constexpr int LONGEST_LINE = 256;

// The vector's lines, weighted by a row of F.
template <typename Entry>
__device__ __forceinline__ void mix_lines(double *line, const double *f, int height, int width, Entry entry) {
    EACH_PLACE(j, width) {
        double sum = 0.0;
        for (int k = 0; k < height; ++k) sum += f[k] * entry(k * width + j);
        line[j] = sum;
    }
    __syncthreads();
}

// Entry j of G times the line. G is symmetric, so neighbouring threads read neighbouring entries.
__device__ __forceinline__ double along(const double *g, const double *line, int width, int j) {
    double sum = 0.0;
    for (int k = 0; k < width; ++k) sum += g[k * width + j] * line[k];
    return sum;
}

// outer * (F ⊗ G)(inner * x * known^power), where F and G are symmetric.
extern "C" __global__ void __launch_bounds__(256)
    separable(Index height, Index width, const double *f, const double *g, const double *outer,
              const double *inner, const double *x, const double *known, Index power, double *out) {
    __shared__ double line[LONGEST_LINE];
    const Index first = blockIdx.x / height * height * width, i = blockIdx.x % height;
    mix_lines(line, f + i * height, height, width, [=](int k) {
        return inner[first + k] * times_power(x[first + k], power ? known[first + k] : 0.0, power);
    });
    EACH_PLACE(j, width) out[first + i * width + j] = outer[first + i * width + j] * along(g, line, width, j);
}

// Both halves of a sweep. Each line of `rows` gives a part of every column's sum, in `parts`, of which
// there is one for each line and item. The first get the result.
extern "C" __global__ void __launch_bounds__(256)
    separable_sweep(Index height, Index width, const double *f, const double *g, const double *row_outer,
                    const double *row_inner, const double *column_outer, const double *column_inner,
                    const double *v, const double *w, Index power, double *rows, double *parts, int *tickets) {
    __shared__ double line[LONGEST_LINE], weights[LONGEST_LINE];
    const Index size = height * width, item = blockIdx.x / height, i = blockIdx.x % height;
    const Index first = item * size, step = gridDim.x / height * size;
    mix_lines(line, f + i * height, height, width, [=](int k) { return row_inner[first + k] * v[first + k]; });
    EACH_PLACE(j, width) {
        const Index place = first + i * width + j;
        rows[place] = row_outer[place] * along(g, line, width, j);
        weights[j] = column_inner[place] * times_power(w[place], rows[place], power);
    }
    __syncthreads();
    EACH_PLACE(j, width) line[j] = along(g, weights, width, j);
    __syncthreads();
    EACH_PLACE(k, size) parts[i * step + first + k] = f[i * height + k / int(width)] * line[k % int(width)];
    if (!add_across_blocks(parts + first, step, size, i, height, tickets + item * height)) return;
    EACH_PLACE(k, size) parts[first + k] *= column_outer[first + k];
}
