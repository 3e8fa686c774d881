// The vector work of an Anderson step and of a conjugate-gradient step. One block finishes each item's.
// They are otsharp/_solver/_anderson.py and _schur.py, which explain them, and have the names of
// source/vectors.py. The constants come from tuning.py. Every safeguard's decision stays on the device.

constexpr int TRAIL = 16, MOST_SLICES = 16;  // errors that are kept; blocks that may share an item

// Each thread has a copy of its item's numbers, and all of them take the same decisions.
struct Numbers {
    double target, status, passes, error, milestone, deadline, trust, seen, fresh;
    double objective, drift, trial_drift, rows_term, columns_term, level, rz;
};

// What the host reads. From the last few errors it tells when to look again.
struct Record {
    Numbers numbers;
    double errors[TRAIL];
    int tickets[MOST_SLICES];
};

// The vectors on the columns, which Anderson's history follows. A linear solve renames some.
enum { PSI, TRIAL, ANCHOR, MOVE, COLUMNS, RESIDUAL, NEXT, LOGS, BASE, WANTED, ROOT, STEP, HISTORY };
enum { SOLUTION = TRIAL, CG_RESIDUAL = RESIDUAL, DIRECTION = MOVE, MARGINAL = WANTED };
// The sums that decide a step. The first are with each remembered change.
enum { OVERLAPS = 0, PRODUCTS = ANDERSON_DEPTH, MISSING = 2 * ANDERSON_DEPTH, LOGGED, TALLY };
enum { ROW_LOGS, ROW_BASE, ROW_SHARE, SPARE, ROW_VECTORS };

// exp(x - top), with that top. Gives their sum.
__device__ __forceinline__ double exponentials(double *out, const double *x, int size, double &top) {
    double sum = 0.0;
    top = -1e300;
    EACH_PLACE(j, size) top = fmax(top, x[j]);
    top = largest(top);
    EACH_PLACE(j, size) sum += out[j] = x[j] - top > -700.0 ? exp(x[j] - top) : 0.0;
    return total(sum);
}

// The softmax of logs + exponent * x, and its level. Gives the level over the exponent.
__device__ __forceinline__ double softmax(double *out, const double *logs, const double *base,
                                       double exponent, const double *x, int size, double &level) {
    EACH_PLACE(j, size) out[j] = logs[j] + exponent * x[j];
    const double mass = exponentials(out, out, size, level);
    level += log(mass);
    double trapezium = 0.0;
    EACH_PLACE(j, size) trapezium += (base[j] + (out[j] /= mass + TINY)) * x[j];
    // At a small exponent, the level has too few digits.
    return fabs(exponent) > 1e-5 ? level / exponent : total(trapezium) / 2;
}

struct Item : Numbers {
    int n, m, depth;
    double kappa_a, kappa_b, least_marginal;  // reg / rho on the rows and on the columns
    const double *a, *b;
    double *vectors, *row_vectors, *scaling;
    bool accepted;
    double gain;

    __device__ __forceinline__ double *column(int k) const { return vectors + Index(k) * m; }
    __device__ __forceinline__ double *row(int k) const { return row_vectors + Index(k) * n; }
    __device__ __forceinline__ bool unbalanced() const { return kappa_a != 0.0 || kappa_b != 0.0; }

    // Make the next trial, psi or a step from it, and the scaling that sweeps there.
    __device__ __forceinline__ void make_trial(bool onwards) {
        double *move = column(MOVE), low = infinity(), top;
        EACH_PLACE(j, m) {
            const double step = onwards ? fmin(fmax(column(STEP)[j], -MAX_DRIFT), MAX_DRIFT) : 0.0;
            column(TRIAL)[j] = column(PSI)[j] + step;
            low = fmin(low, move[j] = column(TRIAL)[j] - column(ANCHOR)[j]);
        }
        exponentials(scaling, move, m, top);
        EACH_PLACE(j, m) move[j] -= top;
        trial_drift = top + largest(-low);
    }

    // Go on from psi with a new kernel, whose anchor is in place.
    __device__ __forceinline__ void restart(const double *shift) {
#pragma unroll 1
        for (int side = 0; side < 2; ++side) {
            const double exponent = side ? kappa_a / (1 + kappa_a) : -kappa_b;
            if (exponent == 0.0) continue;
            const int size = side ? n : m;
            const double *masses = side ? a : b, *given = side ? shift : column(ANCHOR);
            double *logs = side ? row(ROW_LOGS) : column(LOGS), *base = logs + size, top;
            EACH_PLACE(j, size) logs[j] = log(masses[j]) + exponent * fmax(given[j], -1e300);
            const double mass = exponentials(base, logs, size, top);
            EACH_PLACE(j, size) base[j] /= mass + TINY;
        }
        status = BUSY, fresh = 1.0;
        make_trial(false);
    }

    // The logs of some rows' sums, and their mean.
    __device__ __forceinline__ double take_logs(const double *sums, int from, int to) {
        double mean = 0.0;
        EACH_BETWEEN(i, from, to) mean += a[i] * (row(SPARE)[i] = sums[i] > 0.0 ? log(sums[i]) : -668.0);
        return total(mean);
    }

    // From the rows' sums: their objective, and the weights of the sweep's second half.
    __device__ __forceinline__ void weigh_rows(const double *sums, double *weights) {
        rows_term = take_logs(sums, 0, n);
        if (double unused; kappa_a != 0.0) {
            rows_term = softmax(row(ROW_SHARE), row(ROW_LOGS), row(ROW_BASE), kappa_a / (1 + kappa_a), row(SPARE), n, unused);
        }
        const double *share = kappa_a == 0.0 ? a : row(ROW_SHARE);
        EACH_PLACE(i, n) weights[i] = sums[i] > 0.0 ? share[i] / sums[i] : 0.0;
    }

    // After `make_trial`: the columns' objective at the trial, and the marginal that it calls for.
    __device__ __forceinline__ void weigh_columns() {
        level = 0.0;
        columns_term = kappa_b == 0.0 ? dot(b, column(MOVE), m)
                                     : softmax(column(WANTED), column(LOGS), column(BASE), -kappa_b, column(MOVE), m, level);
    }

    // Finish the trial's sweep on some columns, and give their error. COLUMNS gets the marginal.
    __device__ __forceinline__ double measure(const double *columns, int from, int to) {
        const double *move = column(MOVE), *wanted = kappa_b == 0.0 ? b : column(WANTED);
        double missing = 0.0;
        EACH_BETWEEN(j, from, to) {
            const double got = column(COLUMNS)[j] = columns[j] * scaling[j], mass = wanted[j];
            missing += fabs(got - mass);
            const double logarithm =
                log(kappa_b == 0.0 ? (mass + TINY) / fmax(got, mass * exp(-MAX_DRIFT) + TINY)
                                  : fmax(got, least_marginal));
            column(NEXT)[j] = kappa_b == 0.0 ? logarithm
                              : fmax(got, mass) > least_marginal
                                  ? (column(LOGS)[j] - move[j] * kappa_b - level - logarithm) / (1 + kappa_b)
                                  : 0.0;
            if (passes == 0.0) column(ROOT)[j] = sqrt(unbalanced() ? (got + mass) / 2 : mass);
        }
        return total(missing);
    }

    // Decide whether the trial is accepted.
    __device__ __forceinline__ void safeguard(double missing) {
        const double reached = columns_term - rows_term;
        gain = reached - objective, passes += 1;
        accepted = fresh != 0.0 || gain >= -OBJECTIVE_NOISE * EPS * (1 + drift + (unbalanced() ? 1e4 : 0.0));
        if (accepted) objective = reached, error = missing, drift = trial_drift;
        if (error < milestone) milestone = error / 2, deadline = passes + ANDERSON_PATIENCE;
        status = drift > MAX_DRIFT ? DRIFTED : error > target && passes < deadline ? BUSY : DONE;
    }

    // Move to the trial, if it is accepted.
    __device__ __forceinline__ void commit() {
        if (accepted) EACH_PLACE(j, m) column(PSI)[j] = column(TRIAL)[j], column(RESIDUAL)[j] = column(NEXT)[j];
        fresh = 0.0;
    }

    // After `measure`: remember the trial on those columns, and take their part of the history's sums.
    __device__ __forceinline__ void remember(double *tally, int from, int to) {
        const int slot = Index(seen) % depth, lane = threadIdx.x % WARP;
        const bool learns = fresh == 0.0;
        double *change = column(HISTORY + slot), *move = column(HISTORY + depth + slot), *next = column(STEP);
        EACH_BETWEEN(j, from, to) {
            next[j] = column(ROOT)[j] * column(NEXT)[j];
            if (!learns) continue;
            const double gap = column(NEXT)[j] - column(RESIDUAL)[j];
            change[j] = gap * column(ROOT)[j], move[j] = gap + column(TRIAL)[j] - column(PSI)[j];
        }
        __syncthreads();
        const int used = fmin(seen + learns, double(depth));
#pragma unroll 1
        for (int k = threadIdx.x / WARP; k < used; k += blockDim.x / WARP) {
            const double *other = column(HISTORY + k);
            double overlap = 0.0, product = 0.0;
#pragma unroll 4
            for (int j = from + lane; j < to; j += WARP) {
                overlap += other[j] * next[j];
                if (learns) product += other[j] * change[j];
            }
            overlap = sum_of_lanes(overlap), product = sum_of_lanes(product);
            if (lane == 0) tally[OVERLAPS + k] = overlap, tally[PRODUCTS + k] = product;
        }
        __syncthreads();
    }

    // After `safeguard`, and `remember` on all columns: move to the trial if it is accepted, and find the next step.
    __device__ __forceinline__ void anderson(const double *tally) {
        __shared__ double system[ANDERSON_DEPTH * ANDERSON_DEPTH], mix[ANDERSON_DEPTH], units[ANDERSON_DEPTH];
        const int slot = Index(seen) % depth;
        const bool learns = fresh == 0.0;
        if (learns) seen += 1, trust = accepted ? fmin(TRUST_FACTOR * trust + TRUST_GAIN, 1.0) : trust / TRUST_FACTOR;
        commit();
        const int used = fmin(seen, double(depth));
        double *gram = column(HISTORY + 2 * depth);
        EACH_PLACE(k, used) {
            if (learns) gram[slot * ANDERSON_DEPTH + k] = gram[k * ANDERSON_DEPTH + slot] = tally[PRODUCTS + k];
            const double square = gram[k * ANDERSON_DEPTH + k];
            units[k] = square > 0.0 ? 1 / sqrt(square) : 0.0;
            // The residual that stays, if the trial fell, is the trial's less the last change.
            mix[k] = (tally[OVERLAPS + k] - (accepted ? 0.0 : tally[PRODUCTS + k])) * units[k];
        }
        __syncthreads();
        EACH_PLACE(k, used * used) {
            const int i = k / used, j = k % used;
            system[i * ANDERSON_DEPTH + j] = gram[i * ANDERSON_DEPTH + j] * units[i] * units[j] + (i == j ? ANDERSON_RIDGE : 0.0);
        }
        eliminate(system, ANDERSON_DEPTH, used, mix);
        EACH_PLACE(k, used) mix[k] *= units[k] * trust;
        __syncthreads();
        EACH_PLACE(j, m) {
            double step = column(RESIDUAL)[j];
#pragma unroll 4
            for (int k = 0; k < used; ++k) step -= mix[k] * column(HISTORY + depth + k)[j];
            column(STEP)[j] = step;
        }
    }

    // An entry of S times the direction, from the kernel's product.
    __device__ __forceinline__ double image_at(int j, const double *columns, const double *marginal,
                                               const double *scaling) const {
        return marginal[j] * column(DIRECTION)[j] - scaling[j] * columns[j];
    }

    // Half of a conjugate-gradient step: from the kernel's product to the new residual. Gives its length.
    __device__ __forceinline__ double cg_update(const double *columns, const double *marginal,
                                                const double *scaling) {
        double *image = column(COLUMNS), *direction = column(DIRECTION);
        EACH_PLACE(j, m) image[j] = image_at(j, columns, marginal, scaling);
        const double curvature = dot(direction, image, m);
        const double length = curvature > 0.0 ? rz / curvature : 0.0;
        EACH_PLACE(j, m) column(SOLUTION)[j] += length * direction[j], column(CG_RESIDUAL)[j] -= length * image[j];
        if (!(length > 0.0)) rz = 0.0;
        passes += 1;
        return length;
    }

    // The other half. A `coarse_step` adds to the diagonal's step.
    __device__ __forceinline__ void cg_direction(const double *coarse_step, const double *marginal,
                                         const double *scaling, double *scaled) {
        double *step = column(COLUMNS), *direction = column(DIRECTION), *left = column(CG_RESIDUAL), norm = 0.0;
        EACH_PLACE(j, m) {
            step[j] = (marginal[j] > 0.0 ? left[j] / marginal[j] : 0.0) + (coarse_step ? coarse_step[j] : 0.0);
            norm += fabs(left[j]);
        }
        const double next = dot(left, step, m), carry = rz > 0.0 ? next / rz : 0.0;
        EACH_PLACE(j, m) {
            direction[j] = carry == 0.0 ? step[j] : step[j] + carry * direction[j];
            scaled[j] = direction[j] * scaling[j];
        }
        rz = next, error = total(norm), status = error > target ? BUSY : DONE;
    }

    __device__ __forceinline__ void load(const Record &record) {
        static_cast<Numbers &>(*this) = record.numbers;
        __syncthreads();
    }

    // An item that has stopped puts NaN first in what its `next` sweep takes, which then reads nothing.
    __device__ __forceinline__ void store(Record &record, double *next) const {
        if (threadIdx.x > 0) return;
        record.numbers = *this, record.errors[Index(passes) % TRAIL] = error;
        if (status != BUSY) *next = not_a_number();
    }
};

// With an `anchor`, restart, and first take psi from `start` if there is one. With `weights`, weigh the
// rows. With `columns`, safeguard the sweep and make the next trial: only that may have several `slices` of an
// item, in a block each, since one multiprocessor is slow at so many logarithms and products.
extern "C" __global__ void __launch_bounds__(512, 1)
    ascend(Index n, Index m, Index depth, Index size, double kappa_a, double kappa_b, double least_marginal,
           const double *a, const double *b, double *numbers, double *vectors, double *row_vectors,
           double *scaling, double *weights, Index slices, const double *start, const double *anchor,
           const double *shift, const double *sums, const double *columns) {
    const Index k = blockIdx.x / int(slices), slice = blockIdx.x % int(slices);
    Item item = {{}, int(n), int(m), int(depth), kappa_a, kappa_b, least_marginal, a + k * n, b + k * m,
                 vectors + k * size, row_vectors + k * ROW_VECTORS * n, scaling + k * m};
    Record &record = reinterpret_cast<Record *>(numbers)[k];
    item.load(record);
    // An item that has drifted waits for the host to look, and to build its next kernel.
    if (item.status == DONE || (item.status == DRIFTED && !anchor)) {
        if (weights && threadIdx.x == 0) weights[k * n] = not_a_number();
        return;
    }
    if (anchor) {
        if (start) EACH_PLACE(j, m) item.column(PSI)[j] = start[k * m + j];
        EACH_PLACE(j, m) item.column(ANCHOR)[j] = anchor[k * m + j];
        item.restart(shift + k * n);
    }
    if (weights) item.weigh_rows(sums + k * n, weights + k * n);
    if (columns) {
        double *tallies = item.column(HISTORY + 2 * depth) + ANDERSON_DEPTH * ANDERSON_DEPTH, *own = tallies + slice * TALLY;
        const auto cut = [=](Index count, int later) { return int((slice + later) * count / slices); };
        const double logs = sums ? item.take_logs(sums + k * n, cut(n, 0), cut(n, 1)) : 0.0;
        const double missing = item.measure(columns + k * m, cut(m, 0), cut(m, 1));
        if (threadIdx.x == 0) own[MISSING] = missing, own[LOGGED] = logs;
        item.remember(own, cut(m, 0), cut(m, 1));
        if (!add_across_blocks(tallies, TALLY, TALLY, slice, slices, record.tickets)) return;
        __syncthreads();
        if (sums) item.rows_term = tallies[LOGGED];
        item.safeguard(tallies[MISSING]);
        item.anderson(tallies);
        item.make_trial(true);
    }
    if (!weights) item.weigh_columns();
    item.store(record, item.scaling);
}

// With `right`, begin. With `columns`, cg_update. Then take the next direction, unless a coarse step is to come first.
extern "C" __global__ void __launch_bounds__(512, 1)
    iterate(Index m, const double *scaling, const double *marginal, const double *target,
            double *numbers, double *vectors, double *scaled, const double *right,
            const double *columns, const double *coarse_step, Index directs) {
    const Index k = blockIdx.x, own = k * m;
    Record &record = reinterpret_cast<Record *>(numbers)[k];
    Item item = {};
    item.m = m, item.vectors = vectors + own * HISTORY;
    if (right) {
        item.target = target[k];
        EACH_PLACE(j, m) item.column(SOLUTION)[j] = 0.0, item.column(CG_RESIDUAL)[j] = right[own + j];
    } else {
        item.load(record);
    }
    if (item.status == DONE) return;
    if (columns) item.cg_update(columns + own, marginal + own, scaling + own);
    if (directs) item.cg_direction(coarse_step ? coarse_step + own : nullptr, marginal + own, scaling + own, scaled + own);
    item.store(record, scaled + own);
}
