// outer * (F ⊗ G)(inner * x * known^power) on a grid of two axes, in one launch. A block makes one
// line of the result, and reads all of x and G for it, so this is for grids that the cache holds.

constexpr int LONGEST_LINE = 256;

// F and G are square, with any strides. Vectors have `height` lines of `width`.
extern "C" __global__ void __launch_bounds__(256)
    separable(Index height, Index width, const double *f, Index f_row, Index f_column,
              const double *g, Index g_row, Index g_column, const double *outer,
              const double *inner, const double *x, const double *known, Index power, double *out) {
    __shared__ double line[LONGEST_LINE];
    const Index first = blockIdx.x / height * height * width, i = blockIdx.x % height;
    EACH_PLACE(j, width) {
        double sum = 0.0;
        for (Index k = 0; k < height; ++k) {
            const Index place = first + k * width + j;
            double value = x[place];
            if (power) value = power > 0 ? value * known[place] : known[place] > 0.0 ? value / known[place] : 0.0;
            sum += f[i * f_row + k * f_column] * (inner[place] * value);
        }
        line[j] = sum;
    }
    __syncthreads();
    EACH_PLACE(j, width) {
        double sum = 0.0;
        for (Index k = 0; k < width; ++k) sum += g[j * g_row + k * g_column] * line[k];
        out[first + i * width + j] = outer[first + i * width + j] * sum;
    }
}
