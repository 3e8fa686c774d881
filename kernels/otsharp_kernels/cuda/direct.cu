// The kernels that read the cost itself.

// Each row's least entry (-inf if one is NaN), greatest finite entry, and greatest entry.
extern "C" __global__ void __launch_bounds__(256, 2) extent(COST_PARAMETERS, double *out) {
    const Tiles tiles(COST_ARGUMENTS);
    const auto join = [](double(&mine)[3], const double(&other)[3]) {
        mine[0] = fmin(mine[0], other[0]);
        mine[1] = fmax(mine[1], other[1]);
        mine[2] = fmax(mine[2], other[2]);
    };
    double bounds[3] = {infinity(), -infinity(), -infinity()}, costs[EACH];
    for (Index start = tiles.first; start < tiles.last; start += TILE_WIDTH) {
        tiles.read(start, costs);
#pragma unroll
        for (int e = 0; e < EACH; ++e) {
            const double value = fmax(costs[e], -infinity());
            const double seen[3] = {value, value < infinity() ? value : -infinity(), value};
            join(bounds, seen);
        }
    }
    write_rows(tiles, bounds, join, n, out);
}

// A row's running sums, all relative to exp(sums[TOP]), for a few vectors at a time.
constexpr int VECTORS = 4, TOP = 0, MASS = 1, BARE = 2, COSTED = BARE + VECTORS;
constexpr int SUMS = COSTED + VECTORS;

__device__ __forceinline__ double exp_or_zero(double x) { return x > LOWEST ? exp(x) : 0.0; }

// Within 2^-23, for x from -700 to 700. Most GPUs are far faster in float32, and this has one float64
// instruction: it leaves x / log 2 in fixed point, with the fraction in the low word.
__device__ __forceinline__ double rough_exp(double x) {
    const double fixed = fma(x, 1.4426950408889634, 0x1.8p20 + 0.5);
    const float r = float(int(__double2loint(fixed) ^ 0x80000000u)) * 0x1p-32f;
    float sum = fmaf(r, 1.5252734e-5f, 1.5403530e-4f);
    sum = fmaf(r, fmaf(r, fmaf(r, sum, 1.3333558e-3f), 9.6181291e-3f), 5.5504109e-2f);
    const unsigned bits = __float_as_int(fmaf(r, fmaf(r, fmaf(r, sum, 0.24022651f), 0.69314718f), 1.0f));
    const unsigned whole = (__double2hiint(fixed) & 0xfffff) - 0x80000 + 1023 - 127;
    return __hiloint2double((bits >> 3) + (whole << 20), bits << 29);
}

__device__ __forceinline__ void raise_top(double (&sums)[SUMS], double top) {
    if (top <= sums[TOP]) return;
    const double shrink = exp_or_zero(sums[TOP] - top);
#pragma unroll
    for (int k = MASS; k < SUMS; ++k) sums[k] *= shrink;
    sums[TOP] = top;
}

struct JoinSums {
    __device__ __forceinline__ void operator()(double (&mine)[SUMS], double (&other)[SUMS]) const {
        raise_top(mine, other[TOP]);
        raise_top(other, mine[TOP]);
#pragma unroll
        for (int k = MASS; k < SUMS; ++k) mine[k] += other[k];
    }
};

enum Mode {
    PEAKS,       // only the greatest of g_j - M_ij * inverse_reg
    ONLINE,      // sums relative to that greatest, found in the same read
    TRANSPOSED,  // sums of exp(g_i - M_ij * inverse_reg - shift_j)
};

// The log-sum-exp half step, with the products of the weights, and of weights times costs, by the
// `count` vectors of x.
extern "C" __global__ void __launch_bounds__(256, 2)
    soft_sums(COST_PARAMETERS, Index mode, double inverse_reg, const double *g, const double *shift,
              const double *x, Index count, double *out) {
    const Tiles tiles(COST_ARGUMENTS);
    const Index own = tiles.item * n + tiles.i, others = tiles.item * m;
    const double fixed = mode == TRANSPOSED ? g[own] : 0.0;
    double sums[SUMS] = {mode <= ONLINE ? -infinity() : 0.0}, costs[EACH], logits[EACH];
    for (Index start = tiles.first; start < tiles.last; start += TILE_WIDTH) {
        tiles.read(start, costs);
        double top = -infinity();
#pragma unroll
        for (int e = 0; e < EACH; ++e) {
            const Index j = tiles.column(start, e);
            logits[e] = j >= tiles.last      ? -infinity()
                        : mode == TRANSPOSED ? fma(-costs[e], inverse_reg, fixed) - shift[others + j]
                                             : fma(-costs[e], inverse_reg, g[others + j]);
            top = fmax(top, logits[e]);
        }
        if (mode <= ONLINE) raise_top(sums, top);
        if (mode == PEAKS) continue;
#pragma unroll
        for (int e = 0; e < EACH; ++e) {
            const double weight = exp_or_zero(logits[e] - sums[TOP]);
            if (weight == 0.0) continue;  // past the edge, or a cost that may be inf
            sums[MASS] += weight;
#pragma unroll
            for (int k = 0; k < VECTORS; ++k) {
                const Index vector = tiles.group * VECTORS + k;
                if (vector >= count) break;
                const double term =
                    weight * x[(tiles.item * count + vector) * m + tiles.column(start, e)];
                sums[BARE + k] += term;
                sums[COSTED + k] += term * costs[e];
            }
        }
    }
    write_rows(tiles, sums, JoinSums(), n, out);
}

// Join the slabs of `soft_sums`. `stats` gets each row's top, log-sum-exp and 1 / mass.
extern "C" __global__ void __launch_bounds__(256, 2)
    finish_sums(const double *parts, Index items, Index groups, Index slabs, Index n, Index count,
                Index normalise, double *stats, double *products) {
    const Index thread = Index(blockIdx.x) * blockDim.x + threadIdx.x;
    if (thread >= items * groups * n) return;
    const Index i = thread % n, group = thread / n % groups, item = thread / n / groups;
    double sums[SUMS] = {-infinity()}, other[SUMS];
    for (Index share = thread / n * slabs; share < (thread / n + 1) * slabs; ++share) {
#pragma unroll
        for (int k = 0; k < SUMS; ++k) other[k] = parts[(share * SUMS + k) * n + i];
        JoinSums()(sums, other);
    }
    const double scale = !normalise ? 1.0 : sums[MASS] > 0.0 ? 1.0 / sums[MASS] : 0.0;
    if (group == 0) {
        stats[item * n + i] = sums[TOP];
        stats[(items + item) * n + i] = sums[TOP] + log(sums[MASS]);
        stats[(2 * items + item) * n + i] = scale;
    }
#pragma unroll
    for (int k = 0; k < VECTORS; ++k) {
        const Index vector = group * VECTORS + k;
        if (vector >= count) break;
        products[(item * count + vector) * n + i] = sums[BARE + k] * scale;
        products[((items + item) * count + vector) * n + i] = sums[COSTED + k] * scale;
    }
}

// exp(g_j - M_ij * inverse_reg - shift_i) times x, or its transpose if the cost is.
extern "C" __global__ void __launch_bounds__(256, 2)
    stream(COST_PARAMETERS, Index transposed, Index rough, double inverse_reg, const double *g,
           const double *shift, const double *x, double *out) {
    const Tiles tiles(COST_ARGUMENTS);
    const double fixed = (transposed ? g : shift)[tiles.item * n + tiles.i];
    double sum[1] = {}, costs[EACH];
    for (Index start = tiles.first; start < tiles.last; start += TILE_WIDTH) {
        tiles.read(start, costs);
#pragma unroll
        for (int e = 0; e < EACH; ++e) {
            if (tiles.column(start, e) >= tiles.last) break;
            const Index j = tiles.item * m + tiles.column(start, e);
            const double logit = fma(-costs[e], inverse_reg, transposed ? fixed : g[j]) - (transposed ? shift[j] : fixed);
            if (logit > LOWEST) sum[0] = fma(rough ? rough_exp(logit) : exp(logit), x[j], sum[0]);
        }
    }
    write_rows(tiles, sum, [](double(&mine)[1], const double(&other)[1]) { mine[0] += other[0]; }, n, out);
}

// The matrix exp(f_i + g_j - M_ij * inverse_reg) * (u_i + v_j - slope * M_ij). Without u it is the
// stabilized kernel: the last factor is 1, and f is subtracted.
#define WEIGHTING_PARAMETERS                                                                      \
    double inverse_reg, double floor, const double *f, const double *g, const double *u,                 \
        const double *v, const double *slope
#define WEIGHTING_ARGUMENTS inverse_reg, floor, f, g, u, v, slope

template <class Real>
__device__ __forceinline__ double weighted(double cost, Index item, Index row, Index column,
                                           WEIGHTING_PARAMETERS) {
    const double logit = fma(-cost, inverse_reg, g[column]) + (u ? f[row] : -f[row]);
    if (!(logit > floor)) return 0.0;
    const double capped = fmin(logit, 0.0);
    const double entry = sizeof(Real) == sizeof(double) ? exp(capped) : rough_exp(capped);
    return u ? entry * (u[row] + v[column] - slope[item] * cost) : entry;
}

// The derivative of a distance in x_i, over x_i - y_j. Coincident points contribute 0.
__device__ __forceinline__ double stiffness(Index kind, double cost) {
    return cost == 0.0 ? 0.0 : kind == EUCLIDEAN ? 1 / cost : 2.0;
}

// Takes the transposed cost, so that the lanes write along a row of `out`. `entry` gets the cost.
template <class Real, class Entry>
__device__ __forceinline__ void write_matrix(COST_PARAMETERS, Real *out, Entry entry) {
    const Tiles tiles(COST_ARGUMENTS);
    double costs[EACH];
    for (Index start = tiles.first; start < tiles.last; start += TILE_WIDTH) {
        tiles.read(start, costs);
#pragma unroll
        for (int e = 0; e < EACH; ++e) {
            if (!tiles.inside || tiles.column(start, e) >= tiles.last) break;
            const Index row = tiles.item * m + tiles.column(start, e);
            out[row * n + tiles.i] = Real(entry(costs[e], tiles.item, row, tiles.item * n + tiles.i));
        }
    }
}

extern "C" __global__ void __launch_bounds__(256, 2)
    weigh_float32(COST_PARAMETERS, WEIGHTING_PARAMETERS, Index pulling, float *out) {
    write_matrix(COST_ARGUMENTS, out, [=](double cost, Index item, Index row, Index column) {
        return weighted<float>(cost, item, row, column, WEIGHTING_ARGUMENTS);
    });
}

// With `pulling`, the weights that `pull_matrix` takes.
extern "C" __global__ void __launch_bounds__(256, 2)
    weigh_float64(COST_PARAMETERS, WEIGHTING_PARAMETERS, Index pulling, double *out) {
    write_matrix(COST_ARGUMENTS, out, [=](double cost, Index item, Index row, Index column) {
        const double weight = weighted<double>(cost, item, row, column, WEIGHTING_ARGUMENTS);
        return pulling ? weight * stiffness(kind, cost) : weight;
    });
}

extern "C" __global__ void __launch_bounds__(256, 2) write_costs(COST_PARAMETERS, double *out) {
    write_matrix(COST_ARGUMENTS, out, [](double cost, Index, Index, Index) { return cost; });
}

constexpr int AXES = 4;  // of the gradient, for each group

// For each of a group's axes, the sum over j of `weight` times x_i - y_j, or times its sign.
template <class Weight>
__device__ __forceinline__ void pull_axes(const Tiles &tiles, Index n, Index m, const double *x,
                                          const double *y, Index axes, bool signs, double *out,
                                          Weight weight) {
    double sums[AXES] = {}, costs[EACH];
    for (Index start = tiles.first; start < tiles.last; start += TILE_WIDTH) {
        tiles.read(start, costs);
#pragma unroll
        for (int e = 0; e < EACH; ++e) {
            const Index j = tiles.column(start, e);
            if (j >= tiles.last) break;
            const double factor = weight(costs[e], j);
#pragma unroll
            for (int k = 0; k < AXES; ++k) {
                const Index axis = tiles.group * AXES + k;
                if (axis >= axes) break;
                const double gap = x[axis * n + tiles.i] - y[axis * m + j];
                sums[k] += factor * (signs ? (gap > 0.0) - (gap < 0.0) : gap);
            }
        }
    }
    const auto join = [](double(&mine)[AXES], const double(&other)[AXES]) {
#pragma unroll
        for (int k = 0; k < AXES; ++k) mine[k] += other[k];
    };
    write_rows(tiles, sums, join, n, out);
}

// The sum over j of the weighting times the derivative of M_ij in x_i, for up to AXES dimensions.
extern "C" __global__ void __launch_bounds__(256, 2)
    pull(COST_PARAMETERS, WEIGHTING_PARAMETERS, double *out) {
    const Tiles tiles(COST_ARGUMENTS);
    const Index item = tiles.item, row = item * n + tiles.i;
    const auto weight = [=](double cost, Index j) {
        return weighted<double>(cost, item, row, item * m + j, WEIGHTING_ARGUMENTS) * stiffness(kind, cost);
    };
    pull_axes(tiles, n, m, p + item * p_item, q + item * q_item, dimension, false, out, weight);
}

// The same for any dimension, from a matrix of the weights in the place of the cost.
extern "C" __global__ void __launch_bounds__(256, 1)
    pull_matrix(COST_PARAMETERS, const double *x, const double *y, Index x_item, Index y_item,
                Index axes, Index signs, double *out) {
    const Tiles tiles(COST_ARGUMENTS);
    const auto weight = [](double entry, Index) { return entry; };
    pull_axes(tiles, n, m, x + tiles.item * x_item, y + tiles.item * y_item, axes, signs, out, weight);
}
