// Solve, check and differentiate one small problem in each block, by the steps of steps.cu. The
// kernel is kept in both orders, so that each thread makes a sum of its own and reads in line.

constexpr double COOLING = 4.0, EASY = 128.0, ROUGH = 2e-2;  // as the generic solver anneals
constexpr double NEWTON_AT_ONCE = 12.0;                      // passes that a direct solve may cost
constexpr double WARM_UP = 12.0;                             // plain sweeps before Newton's steps
constexpr double FORBIDDEN = 1e300;
enum { ROW_SUMS = ROW_VECTORS, WEIGHTS, SHIFT, WHOLE_ROW_VECTORS };

// out = matrixᵀ x, for a matrix of `size` columns.
__device__ __forceinline__ void times(const double *matrix, const double *x, int terms, int size,
                                      double *out) {
    __syncthreads();
    EACH_PLACE(j, size) {
        double sum = 0.0;
        for (int i = 0; i < terms; ++i) sum += matrix[i * size + j] * x[i];
        out[j] = sum;
    }
    __syncthreads();
}

struct Whole : Item {
    double *costs;  // transposed, and over reg. Both kernels and the Schur system follow
    double price;   // of a direct solve, in passes

    __device__ __forceinline__ double *transposed() const { return costs + n * m; }
    __device__ __forceinline__ double *kernel() const { return costs + 2 * n * m; }

    __device__ __forceinline__ void absorb(double rate) {
        double *g = column(NEXT);
        EACH_PLACE(j, m) g[j] = log(b[j]) + (column(ANCHOR)[j] = column(PSI)[j]);
        __syncthreads();
        EACH_PLACE(i, n) {
            double top = -FORBIDDEN;
#pragma unroll 1
            for (int j = 0; j < m; ++j) top = fmax(top, fma(-rate, costs[j * n + i], g[j]));
            // A row with nowhere to go is empty. The floor keeps products of entries normal.
            top = row(SHIFT)[i] = top > -1e290 ? top : 0.0;
#pragma unroll 1
            for (int j = 0; j < m; ++j) {
                const double logit = fma(-rate, costs[j * n + i], g[j]) - top;
                transposed()[j * n + i] = kernel()[i * m + j] = logit > -299.0 ? exp(logit) : 0.0;
            }
        }
        restart(row(SHIFT));
    }

    __device__ __forceinline__ void sweep() {
        times(transposed(), scaling, m, n, row(ROW_SUMS));
        weigh_rows(row(ROW_SUMS), row(WEIGHTS));
        times(kernel(), row(WEIGHTS), n, m, column(COLUMNS));
        weigh_columns();
        judge(measure(column(COLUMNS), 0, m));
    }

    // The Schur system of the last sweep, in place, with a share `slack` of its diagonal.
    __device__ __forceinline__ void solve_directly(double slack, double *right) {
        double *system = costs + 3 * n * m, *weights = row(SPARE);
        EACH_PLACE(i, n) weights[i] = row(ROW_SUMS)[i] > 0.0 ? row(WEIGHTS)[i] / row(ROW_SUMS)[i] : 0.0;
        __syncthreads();
        EACH_PLACE(place, m * m) {
            const int k = place / m, j = place % m;
            if (j < k) continue;
            double sum = 0.0;
#pragma unroll 4
            for (int i = 0; i < n; ++i) sum += kernel()[i * m + j] * weights[i] * kernel()[i * m + k];
            system[place] = sum * scaling[j] * (slack - 1) * scaling[k] + (j == k ? column(MARGINAL)[k] : 0.0);
        }
        eliminate(system, m, m, right);
    }

    // Take the null direction out of a right-hand side, and give its 1-norm.
    __device__ __forceinline__ double centre(double *right) {
        double sum = 0.0, norm = 0.0;
        EACH_PLACE(j, m) sum += right[j];
        sum = total(sum);
        EACH_PLACE(j, m) norm += fabs(right[j] -= sum * column(MARGINAL)[j]);
        return total(norm);
    }

    // Newton's step from the last sweep, which was at psi.
    __device__ __forceinline__ void newton(double caution) {
        double *step = column(STEP), *got = column(COLUMNS);
        EACH_PLACE(j, m) {
            const double marginal = got[j], wanted = second == 0.0 ? b[j] : column(WANTED)[j];
            const double linear = marginal > faint ? fmin(wanted / marginal - 1, 1.0) / (1 + second) : 0.0;
            step[j] = marginal * linear, got[j] = column(RESIDUAL)[j] - linear;
            column(MARGINAL)[j] = marginal;
        }
        centre(step);
        solve_directly(1 - (1 - fmin(caution * error, 1.0)) / (1 + second) / (1 + first) + 64 * EPS, step);
        EACH_PLACE(j, m) step[j] += got[j];
    }

    // Plain sweeps or Anderson's steps, then Newton's. It ends just after a sweep at psi.
    __device__ __forceinline__ void converge(double rate, double plain, double budget) {
        const double handover = passes + (price <= NEWTON_AT_ONCE ? plain : 30 + 4 * price);
        double caution = 0.05;
        seen = 0.0, trust = 1.0, milestone = infinity(), status = DRIFTED;
        for (bool onwards = false;; aim(onwards)) {
            if (status == DRIFTED) absorb(rate);
            const double before = error;
            const bool stepped = fresh == 0.0;
            sweep();
            const bool ending = status == DONE || passes >= budget;
            onwards = true;
            if (!ending && passes < handover && price > NEWTON_AT_ONCE) {
                __shared__ double tally[TALLY];
                remember(tally, 0, m);
                anderson(tally);
                deadline = fmax(deadline, handover + 25);
                continue;
            }
            settle();
            if (stepped && passes > handover) {
                const bool paid = stood && (gain * (1 + second) > before * before / 4 || before < 1.5e-6);
                caution = paid ? fmax(caution / 3, 1e-4) : fmin(caution * 10, 1e16);
            }
            if (!stood || status == DRIFTED) {
                fresh = 1.0, passes -= ending, onwards = false;
            } else if (ending) {
                return;
            } else if (passes < handover) {
                EACH_PLACE(j, m) column(STEP)[j] = (second == 0.0 && stepped ? 1.5 : 1.0) * column(RESIDUAL)[j];
            } else {
                newton(caution);
            }
        }
    }

    // Average a symmetric problem's potential with its update.
    __device__ __forceinline__ void mirror(double budget) {
        const double share = 1 / (1 + first);
        double *step = column(STEP);
        for (absorb(1.0); passes < fmin(60.0, budget / 2) && status != DRIFTED; aim(true)) {
            fresh = 1.0;
            sweep();
            settle();
            EACH_PLACE(j, m) step[j] = -share * (row(SPARE)[j] + row(SHIFT)[j]) - column(PSI)[j];
            const double mean = dot(b, step, m);
            double size = 0.0;
            EACH_PLACE(j, m) size += b[j] * fabs(step[j] = b[j] > 0.0 ? (step[j] - mean) * 2 / (2 + share) : 0.0);
            if (total(size) <= target / 2) return;
        }
    }

    // The sums of T (M / reg - psi + log_sums), after a sweep at psi. Gives <T, M> / reg.
    __device__ __forceinline__ double excess() {
        const double *psi = column(PSI), *weights = row(WEIGHTS);
        __syncthreads();
        const double top = psi[0] - column(ANCHOR)[0] - column(MOVE)[0];
        double value = 0.0;
        EACH_PLACE(i, n) {
            const double log_sum = row(ROW_LOGS)[i] = row(SHIFT)[i] + row(SPARE)[i] + top;
            double plain = 0.0, over = 0.0;
#pragma unroll 1
            for (int j = 0; j < m; ++j) {
                const double entry = transposed()[j * n + i] * scaling[j], cost = costs[j * n + i];
                plain += entry * cost, over += entry * (cost - psi[j] + log_sum);
            }
            row(ROW_SHARE)[i] = over / (row(ROW_SUMS)[i] + TINY), value += plain * weights[i];
        }
        __syncthreads();
        EACH_PLACE(j, m) {
            double over = 0.0;
#pragma unroll 1
            for (int i = 0; i < n; ++i) {
                over += kernel()[i * m + j] * scaling[j] * (costs[j * n + i] - psi[j] + row(ROW_LOGS)[i]) * weights[i];
            }
            column(BASE)[j] = over, column(MARGINAL)[j] = column(COLUMNS)[j];
        }
        return total(value);
    }

    // P x into the rows' SHIFT, and Pᵀ diag(a) P x over the scaling into COLUMNS. STEP has x, scaled.
    __device__ __forceinline__ void round_trip() {
        double *means = row(SHIFT);
        times(transposed(), column(STEP), m, n, means);
        EACH_PLACE(i, n) {
            means[i] = row(ROW_SUMS)[i] > 0.0 ? means[i] / row(ROW_SUMS)[i] : 0.0;
            row(SPARE)[i] = means[i] * row(WEIGHTS)[i];
        }
        times(kernel(), row(SPARE), n, m, column(COLUMNS));
    }

    // After `excess`, solve from the guess in SOLUTION. Gives what tol bounds.
    __device__ __forceinline__ double adjoint(double tol, double share, double spread, double noise,
                                              double budget) {
        double *x = column(SOLUTION), *left = column(LEFT), *right = column(LOGS);
        const double *marginal = column(MARGINAL);
        double information = 0.0, residual;
        EACH_PLACE(i, n) {
            information += a[i] * fabs(row(ROW_SHARE)[i]);
            row(SPARE)[i] = row(WEIGHTS)[i] * row(ROW_SHARE)[i];
        }
        times(kernel(), row(SPARE), n, m, right);
        EACH_PLACE(j, m) right[j] = column(BASE)[j] - right[j] * scaling[j];
        information = fmin(1 + total(information), spread);
        const double allowed = tol * (information + centre(right)) + noise;
        for (int attempt = 0;; ++attempt) {
            EACH_PLACE(j, m) column(STEP)[j] = x[j] * scaling[j];
            round_trip();
            EACH_PLACE(j, m) left[j] = right[j] - marginal[j] * x[j] + scaling[j] * column(COLUMNS)[j];
            residual = centre(left);
            if (residual <= allowed || attempt == 4 || budget <= 0) break;
            if (attempt || price <= 2 * NEWTON_AT_ONCE) {
                solve_directly(fmin(1e-3 * tol, 1e-9) + 64 * EPS, left);
                EACH_PLACE(j, m) x[j] += left[j];
                continue;
            }
            target = share * allowed, energy = 0.0;
            for (int steps = fmin(1.5 * price, budget); steps > 0; --steps, --budget) {
                turn(nullptr, marginal, scaling, column(STEP));
                if (status != BUSY) break;
                round_trip();
                descend(column(COLUMNS), marginal, scaling);
            }
        }
        EACH_PLACE(j, m) {  // a last Jacobi step, for the light bins
            const double mass = fmax(marginal[j], b[j]);
            if (mass > 0.0) x[j] += left[j] / mass;
        }
        return residual == 0.0 ? 0.0 : tol * residual / allowed;
    }
};

// The contract is that of otsharp's `solve_whole`. Each block has `size` numbers of `scratch`.
extern "C" __global__ void __launch_bounds__(256, 1)
    solve_whole(COST_PARAMETERS, Index items, const double *a, const double *b, const double *start,
                const double *guess, double rate, double tol, double share, double budget,
                double first, double second, double faint, double extra_range, double warm,
                double symmetric, double adjoint, double *rows, double *columns, double *numbers,
                double *scratch, Index size) {
#pragma unroll 1
    for (Index k = blockIdx.x; k < items; k += gridDim.x) {
        Whole item = {{{}, int(n), int(m), int(least(m, DEPTH)), first, second, faint, a + k * n, b + k * m}};
        item.vectors = scratch + blockIdx.x * size;
        item.scaling = item.column(HISTORY + 2 * DEPTH) + DEPTH * DEPTH;
        item.row_vectors = item.scaling + 2 * m, item.costs = item.row(WHOLE_ROW_VECTORS);
        item.price = m * m * (0.1 * n + 0.13 * m + 6) / (0.7 * n * m + 60 * m + 1500);
        double *psi = item.column(PSI), *previous = item.scaling + m, spread = 0.0;
        __syncthreads();
        EACH_PLACE(j, m) psi[j] = start ? start[k * m + j] : 0.0;
        EACH_PLACE(place, n * m) {
            const Index i = place % n, j = place / n, at = k * p_item + i * row_stride + j * column_stride;
            double cost = 0.0;
            if (kind < SQUARED) cost = (kind == SINGLE ? single[at] : p[at]) - offset[k * offset_item];
#pragma unroll 1
            for (Index axis = 0; axis < dimension; ++axis) {
                const double gap = p[k * p_item + axis * n + i] - q[k * q_item + axis * m + j];
                cost = fma(gap, gap, cost);
            }
            cost = item.costs[place] = fmin((kind == EUCLIDEAN ? sqrt(cost) : cost) * rate, FORBIDDEN);
            if (cost < FORBIDDEN && item.a[i] > 0.0 && item.b[j] > 0.0) spread = fmax(spread, cost);
        }
        spread = largest(spread);

        const double depth = fmin(spread + extra_range, 0x1p24) / EASY;
        const bool mirrored = symmetric != 0.0 && warm == 0.0 && n == m;
        const int levels = mirrored || warm != 0.0 || depth <= 1 ? 0 : int(ceil(log(depth) / log(COOLING)));
        const double cooling = levels ? exp(log(depth) / levels) : 1.0;
        item.target = share * tol;
        if (mirrored) item.mirror(budget);
#pragma unroll 1
        for (int level = levels;; --level) {
            const double goal = tol * (item.price <= NEWTON_AT_ONCE ? 1e-3 : share);
            item.target = level ? ROUGH : fmax(goal, EPS * (4 + sqrt(dot(psi, psi, m) / m)) * (1 + second));
            if (!level || item.passes < budget - 1) {
                item.converge(exp(-level * log(cooling)), warm != 0.0 ? 1.0 : WARM_UP, budget - (level > 0));
            }
            if (!level) break;
            const double mean = dot(item.b, psi, m);
            const bool ahead = level < levels && item.passes < budget - 1;
            EACH_PLACE(j, m) {
                const double here = psi[j] - mean;
                psi[j] = here * cooling + (ahead ? here - previous[j] : 0.0), previous[j] = here * cooling;
            }
        }

        const bool balanced = first == 0.0 && second == 0.0;
        double value = 0.0, residual = 0.0, error = item.error;
        if (balanced) {
            value = item.excess();
            double height = 0.0, stranded = 0.0;
            EACH_PLACE(i, n) {
                height += item.a[i] * fabs(item.row(ROW_LOGS)[i]);
                stranded += item.row(ROW_SUMS)[i] == 0.0 ? item.a[i] : 0.0;
            }
            EACH_PLACE(j, m) {
                height += item.b[j] * fabs(psi[j]);
                item.column(SOLUTION)[j] = guess ? guess[k * m + j] : 0.0;
            }
            height = total(height), error += total(stranded);
            error = error < 4 * EPS * height ? 4 * EPS * height : error;  // as in _whole.py
            if (adjoint != 0.0) residual = item.adjoint(tol, 1.2 * share, spread, 16 * EPS * (value + height), adjoint);
        }
#pragma unroll 1
        for (int v = 0; v < 4; ++v) {
            const double *across = item.row(v == 0 ? int(ROW_SUMS) : v == 1 ? int(ROW_LOGS) : v == 2 ? int(ROW_SHARE) : int(SHIFT));
            const double *down = item.column(v == 0 ? int(PSI) : v == 1 ? int(MARGINAL) : v == 2 ? int(BASE) : int(SOLUTION));
            EACH_PLACE(i, n) rows[(v * items + k) * n + i] = balanced ? across[i] : 0.0;
            EACH_PLACE(j, m) columns[(v * items + k) * m + j] = balanced || !v ? down[j] : 0.0;
            if (threadIdx.x == 0) numbers[v * items + k] = v == 0 ? item.passes : v == 1 ? error : v == 2 ? value : residual;
        }
    }
}
