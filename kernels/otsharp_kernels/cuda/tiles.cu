// A cost, read one tile at a time. A block owns 32 rows and a slab of columns; in each 32 x 64
// tile, a thread gets 8 entries of the row of its lane. Sums over columns are the same kernels on
// the transposed cost.

constexpr int WARPS = 8, EACH = 8, TILE_WIDTH = WARPS * EACH;
constexpr double LOWEST = -650.0;  // exp of this, times a modest factor, is still a normal number

enum Kind { DOUBLE, SINGLE, SQUARED, EUCLIDEAN, CITYBLOCK };

// A matrix is `p` or `single`, less any `offset`. Points are `p` and `q`, laid out (dimension, count).
// Strides count elements, and an item stride is 0 for what all items share.
// Long work is cut into several launches, and `before` counts the blocks of the earlier ones.
#define COST_PARAMETERS                                                                           \
    Index kind, const float *single, const double *p, const double *q, const double *offset,      \
        Index p_item, Index q_item, Index offset_item, Index row_stride, Index column_stride,     \
        Index dimension, Index n, Index m, Index groups, Index slabs, Index span, Index before
#define COST_ARGUMENTS                                                                            \
    kind, single, p, q, offset, p_item, q_item, offset_item, row_stride, column_stride,           \
        dimension, n, m, groups, slabs, span, before

class Tiles {
   public:
    const int lane = threadIdx.x % WARP, warp = threadIdx.x / WARP;
    Index item, group, share;  // `share` numbers the triples of item, group and slab
    Index i, first, last;      // this thread's row, clamped to the cost, and the block's columns
    bool inside;               // whether the row needed no clamping

    __device__ __forceinline__ Tiles(COST_PARAMETERS)
        : kind(kind), row_stride(row_stride), column_stride(column_stride), dimension(dimension),
          n(n), m(m) {
        const Index bands = (n + WARP - 1) / WARP, block = before + blockIdx.x;
        share = block / bands;
        group = share / slabs % groups;
        item = share / slabs / groups;
        top_row = block % bands * WARP;
        inside = top_row + lane < n;
        i = least(top_row + lane, n - 1);
        first = share % slabs * span;
        last = least(first + span, m);
        this->single = kind == SINGLE ? single + item * p_item : single;
        this->p = kind == SINGLE ? p : p + item * p_item;
        this->q = q + item * q_item;
        this->offset = offset ? offset[item * offset_item] : 0.0;
    }

    __device__ __forceinline__ Index column(Index start, int e) const {
        return start + warp * EACH + e;
    }

    // All the block's threads call this together. Entries past an edge repeat the edge.
    __device__ __forceinline__ void read(Index start, double (&costs)[EACH]) const {
        __shared__ double tile[WARP][TILE_WIDTH + 1];  // the odd pitch avoids bank conflicts
        if (kind >= SQUARED) {
            read_points(start, tile, costs);
        } else if (row_stride * row_stride <= column_stride * column_stride) {
            // Neighbouring rows are neighbours in memory, so the lanes already read together.
#pragma unroll
            for (int e = 0; e < EACH; ++e) costs[e] = entry(i, column(start, e));
        } else {
            __syncthreads();
#pragma unroll
            for (int e = 0; e < EACH; ++e) {
                const int r = warp + WARPS * (e / 2), c = lane + WARP * (e % 2);
                tile[r][c] = entry(top_row + r, start + c);
            }
            __syncthreads();
#pragma unroll
            for (int e = 0; e < EACH; ++e) costs[e] = tile[lane][warp * EACH + e];
        }
    }

   private:
    const Index kind, row_stride, column_stride, dimension, n, m;
    Index top_row;
    const float *single;
    const double *p, *q;
    double offset;

    __device__ __forceinline__ double entry(Index row, Index j) const {
        const Index place = least(row, n - 1) * row_stride + least(j, m - 1) * column_stride;
        return (kind == SINGLE ? single[place] : p[place]) - offset;
    }

    __device__ __forceinline__ void read_points(Index start, double (&tile)[WARP][TILE_WIDTH + 1],
                                                double (&costs)[EACH]) const {
#pragma unroll
        for (int e = 0; e < EACH; ++e) costs[e] = 0.0;
        for (Index base = 0; base < dimension; base += WARP) {
            const int axes = least(dimension - base, WARP);
            __syncthreads();
            for (int k = threadIdx.x; k < axes * TILE_WIDTH; k += WARP * WARPS) {
                const int axis = k / TILE_WIDTH, c = k % TILE_WIDTH;
                tile[axis][c] = q[(base + axis) * m + least(start + c, m - 1)];
            }
            __syncthreads();
            for (int axis = 0; axis < axes; ++axis) {
                const double here = p[(base + axis) * n + i];
#pragma unroll
                for (int e = 0; e < EACH; ++e) {
                    const double step = here - tile[axis][warp * EACH + e];
                    costs[e] = kind == CITYBLOCK ? costs[e] + fabs(step) : fma(step, step, costs[e]);
                }
            }
        }
        if (kind == EUCLIDEAN) {
#pragma unroll
            for (int e = 0; e < EACH; ++e) costs[e] = sqrt(costs[e]);
        }
    }
};

// Fold the warps' values for each row with `join`, and write them to out[share][k][row].
template <int COUNT, class Join>
__device__ __forceinline__ void write_rows(const Tiles &tiles, double (&mine)[COUNT], Join join,
                                           Index n, double *out) {
    __shared__ double parts[WARPS][COUNT][WARP];
#pragma unroll
    for (int k = 0; k < COUNT; ++k) parts[tiles.warp][k][tiles.lane] = mine[k];
    __syncthreads();
    if (tiles.warp > 0 || !tiles.inside) return;
    for (int warp = 1; warp < WARPS; ++warp) {
        double other[COUNT];
#pragma unroll
        for (int k = 0; k < COUNT; ++k) other[k] = parts[warp][k][tiles.lane];
        join(mine, other);
    }
#pragma unroll
    for (int k = 0; k < COUNT; ++k) out[(tiles.share * COUNT + k) * n + tiles.i] = mine[k];
}
