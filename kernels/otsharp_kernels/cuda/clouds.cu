// What goes around the matrix products of clouds in many dimensions, and the lists of near columns.

// An array of either float type. One pointer is null.
template <class Single, class Double>
struct Either {
    Single *single;
    Double *wide;
    __device__ __forceinline__ double operator[](Index k) const { return single ? single[k] : wide[k]; }
    __device__ __forceinline__ void set(Index k, double value) const {
        if (single) single[k] = value;
        else wide[k] = value;
    }
};
#define READS(name) const float *name##_single, const double *name##_wide, Index name##_item
#define WRITES(name) float *name##_single, double *name##_wide, Index name##_item
#define OPEN(name, item)                                                                          \
    const Either<Pointee<decltype(name##_single)>, Pointee<decltype(name##_wide)>> name = {       \
        name##_single ? name##_single + (item) * name##_item : nullptr,                           \
        name##_wide ? name##_wide + (item) * name##_item : nullptr}
template <class T> struct Pointed;
template <class T> struct Pointed<T *> { using Type = T; };
template <class T> using Pointee = typename Pointed<T>::Type;

// A block for each point: the point less the middle, and its squared length.
extern "C" __global__ void __launch_bounds__(256, 2)
    centre(Index n, Index d, READS(points), READS(middle), WRITES(out), double *norms) {
    const Index item = blockIdx.x / n, i = blockIdx.x % n;
    OPEN(points, item);
    OPEN(middle, item);
    OPEN(out, item);
    double norm = 0.0;
    EACH_PLACE(axis, d) {
        const double moved = points[i * d + axis] - middle[axis];
        out.set(i * d + axis, moved), norm += moved * moved;
    }
    norm = total(norm);
    if (threadIdx.x == 0) norms[blockIdx.x] = norm;
}

// A block for each row: turn the products x·y into distances, by differences where they are near.
extern "C" __global__ void __launch_bounds__(256, 2)
    polish(Index n, Index m, Index d, READS(x), READS(y), READS(x_norms), READS(y_norms),
           READS(near), Index root, WRITES(out)) {
    const Index item = blockIdx.x / n, i = blockIdx.x % n;
    OPEN(x, item);
    OPEN(y, item);
    OPEN(x_norms, item);
    OPEN(y_norms, item);
    OPEN(near, item);
    OPEN(out, item);
    EACH_PLACE(j, m) {
        double square = x_norms[i] - 2 * out[i * m + j] + y_norms[j];
        if (square < near[i]) {
            square = 0.0;
            for (Index axis = 0; axis < d; ++axis) {
                const double gap = x[i * d + axis] - y[j * d + axis];
                square = fma(gap, gap, square);
            }
        }
        out.set(i * m + j, root ? sqrt(square) : square);
    }
}

// A block for each of the `own` points: move its near pairs' weights into its gradient.
extern "C" __global__ void __launch_bounds__(256, 2)
    part_near(Index count, Index others, Index d, READS(own), READS(other), READS(costs),
              READS(near), Index root, Index to_columns, WRITES(weights), WRITES(out)) {
    __shared__ double taken[256];
    const Index item = blockIdx.x / count, i = blockIdx.x % count;
    OPEN(own, item);
    OPEN(other, item);
    OPEN(costs, item);
    OPEN(near, item);
    OPEN(weights, item);
    OPEN(out, item);
    EACH_PLACE(axis, d) out.set(i * d + axis, 0.0);
    for (Index first = 0; first < others; first += blockDim.x) {
        const Index j = first + threadIdx.x, place = to_columns ? j * count + i : i * others + j;
        double moved = 0.0;
        if (j < others) {
            const double cost = costs[place], bound = near[to_columns ? j : i];
            const double weight = !root ? weights[place] : cost > 0.0 ? weights[place] / (2 * cost) : 0.0;
            moved = cost < (root ? sqrt(bound) : bound) ? weight : 0.0;
            weights.set(place, weight - moved);
        }
        taken[threadIdx.x] = moved;
        if (!__syncthreads_or(moved != 0.0)) continue;
        EACH_PLACE(axis, d) {
            double sum = 0.0;
            for (int k = 0; k < blockDim.x; ++k) {
                if (taken[k] != 0.0) sum += taken[k] * (own[i * d + axis] - other[(first + k) * d + axis]);
            }
            out.set(i * d + axis, out[i * d + axis] + 2 * sum);
        }
        __syncthreads();
    }
}

constexpr int MOST_PROBES = 32;

// A block for each cell: the columns of its parent's list that could matter to any of its points.
// `table` has, for each cell, where that list starts, its length, and where its own list goes.
extern "C" __global__ void __launch_bounds__(256, 2)
    narrow(Index m, Index d, Index count, const double *y, const double *g, double inverse_reg,
           double floor, Index squared, const double *probes, const double *halves,
           const int *places, const Index *table, int *found, Index *lengths) {
    __shared__ double tops[MOST_PROBES];
    __shared__ int peaks[MOST_PROBES], kept[MOST_WARPS];
    const Index cell = blockIdx.x, length = table[3 * cell + 1];
    const int lane = threadIdx.x % WARP, warp = threadIdx.x / WARP;
    places += table[3 * cell], found += table[3 * cell + 2], probes += cell * count * d, halves += cell * d;
    const auto logit = [=](int probe, int j) {
        double square = 0.0;
        for (Index axis = 0; axis < d; ++axis) {
            const double gap = probes[probe * d + axis] - y[axis * m + j];
            square = fma(gap, gap, square);
        }
        return g[j] - (squared ? square : sqrt(square)) * inverse_reg;
    };
    for (int probe = warp; probe < count; probe += blockDim.x / WARP) {
        double top = -infinity();
        int peak = 0;
        for (Index k = lane; k < length; k += WARP) {
            if (const double value = logit(probe, places[k]); value > top) top = value, peak = places[k];
        }
        for (int step = WARP / 2; step > 0; step /= 2) {
            const double rival = __shfl_xor_sync(ALL_LANES, top, step);
            const int its = __shfl_xor_sync(ALL_LANES, peak, step);
            if (rival > top) top = rival, peak = its;
        }
        if (lane == 0) tops[probe] = top > -infinity() ? top : 0.0, peaks[probe] = peak;
    }
    __syncthreads();
    Index written = 0;
    for (Index first = 0; first < length; first += blockDim.x) {
        const int j = places[least(first + threadIdx.x, length - 1)];
        bool keeps = false;
        for (int probe = 0; probe < count && !keeps && first + threadIdx.x < length; ++probe) {
            // Against the probe's best column, a squared distance's logit is linear in the point.
            double slack = 0.0;
            for (Index axis = 0; axis < d; ++axis) {
                const double gap = fabs(y[axis * m + j] - y[axis * m + peaks[probe]]);
                slack += halves[axis] * (squared ? gap : halves[axis]);
            }
            keeps = logit(probe, j) - tops[probe] + 2 * inverse_reg * (squared ? slack : sqrt(slack)) > floor;
        }
        int rank = keeps;
        for (int step = 1; step < WARP; step *= 2) {
            const int earlier = __shfl_sync(ALL_LANES, rank, (lane + WARP - step) % WARP);
            if (lane >= step) rank += earlier;
        }
        if (lane == WARP - 1) kept[warp] = rank;
        __syncthreads();
        for (int k = 0; k < blockDim.x / WARP; ++k) {
            if (k == warp && keeps) found[written + rank - 1] = j;
            written += kept[k];
        }
        __syncthreads();
    }
    if (threadIdx.x == 0) lengths[cell] = written;
}
