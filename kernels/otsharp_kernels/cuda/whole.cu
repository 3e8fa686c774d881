// Solve, check and differentiate one small problem in each block, by the steps of steps.cu. The
// kernel is kept in both orders, so that each thread makes a sum of its own and reads in line.
// This is source/whole.py and source/schur.py, function by function. They say what each solves.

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
    double direct_passes;   // of a direct solve, in passes

    __device__ __forceinline__ double *transposed() const { return costs + n * m; }
    __device__ __forceinline__ double *kernel() const { return costs + 2 * n * m; }

    __device__ __forceinline__ void absorb(double scale) {
        double *g = column(NEXT);
        EACH_PLACE(j, m) g[j] = log(b[j]) + (column(ANCHOR)[j] = column(PSI)[j]);
        __syncthreads();
        EACH_PLACE(i, n) {
            double top = -FORBIDDEN;
#pragma unroll 1
            for (int j = 0; j < m; ++j) top = fmax(top, fma(-scale, costs[j * n + i], g[j]));
            // A row with nowhere to go is empty. The floor keeps products of entries normal.
            top = row(SHIFT)[i] = top > -1e290 ? top : 0.0;
#pragma unroll 1
            for (int j = 0; j < m; ++j) {
                const double logit = fma(-scale, costs[j * n + i], g[j]) - top;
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
        safeguard(measure(column(COLUMNS), 0, m));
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

    // The share of a change in psi that comes back through the rows: 1 if they are balanced.
    __device__ __forceinline__ double coupling() { return 1 / (1 + kappa_a) / (1 + kappa_b); }

    // Take the null direction out of a right-hand side, and give its 1-norm.
    __device__ __forceinline__ double centre(double *right) {
        double sum = 0.0, norm = 0.0;
        EACH_PLACE(j, m) sum += right[j];
        sum = total(sum);
        EACH_PLACE(j, m) norm += fabs(right[j] -= sum * column(MARGINAL)[j]);
        return total(norm);
    }

    // Newton's step from the last sweep, which was at psi.
    __device__ __forceinline__ void newton(double damping) {
        double *step = column(STEP), *got = column(COLUMNS);
        EACH_PLACE(j, m) {
            const double marginal = got[j], wanted = kappa_b == 0.0 ? b[j] : column(WANTED)[j];
            const double linear = marginal > least_marginal ? fmin(wanted / marginal - 1, 1.0) / (1 + kappa_b) : 0.0;
            step[j] = marginal * linear, got[j] = column(RESIDUAL)[j] - linear;
            column(MARGINAL)[j] = marginal;
        }
        centre(step);
        solve_directly(1 - (1 - fmin(damping * error, 1.0)) * coupling() + 64 * EPS, step);
        EACH_PLACE(j, m) step[j] += got[j];
    }

    // Plain sweeps or Anderson's steps, then Newton's. It ends just after a sweep at psi.
    __device__ __forceinline__ void converge(double scale, double plain, double budget) {
        const double handover = passes + (direct_passes <= WHOLE_NEWTON_LEADS ? plain : 30 + 4 * direct_passes);
        double damping = FIRST_DAMPING;
        seen = 0.0, trust = 1.0, milestone = infinity(), status = DRIFTED;
        for (bool onwards = false;; make_trial(onwards)) {
            if (status == DRIFTED) absorb(scale);
            const double before = error;
            const bool stepped = fresh == 0.0;
            sweep();
            const bool ending = status == DONE || passes >= budget;
            onwards = true;
            if (!ending && passes < handover && direct_passes > WHOLE_NEWTON_LEADS) {
                __shared__ double tally[TALLY];
                remember(tally, 0, m);
                anderson(tally);
                deadline = fmax(deadline, handover + NEWTON_PATIENCE);
                continue;
            }
            commit();
            if (stepped && passes > handover) {
                const bool paid = accepted && (gain * (1 + kappa_b) > before * before / 4 || before < 1.5e-6);
                damping = paid ? fmax(damping / DAMPING_DOWN, LEAST_DAMPING) : fmin(damping * DAMPING_UP, MOST_DAMPING);
            }
            if (!accepted || status == DRIFTED) {
                fresh = 1.0, passes -= ending, onwards = false;
            } else if (ending) {
                return;
            } else if (passes < handover) {
                EACH_PLACE(j, m) column(STEP)[j] = (kappa_b == 0.0 && stepped ? OVERRELAXATION : 1.0) * column(RESIDUAL)[j];
            } else {
                newton(damping);
            }
        }
    }

    // Average a symmetric problem's potential with its update.
    __device__ __forceinline__ void symmetric_start(double budget) {
        const double share = 1 / (1 + kappa_a);
        double *step = column(STEP);
        for (absorb(1.0); passes < fmin(double(SYMMETRIC_STEPS), budget / 2) && status != DRIFTED; make_trial(true)) {
            fresh = 1.0;
            sweep();
            commit();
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

    // P x into the rows' SHIFT, and S's second term over the scaling into COLUMNS. STEP has x, scaled.
    __device__ __forceinline__ void round_trip() {
        double *means = row(SHIFT);
        times(transposed(), column(STEP), m, n, means);
        EACH_PLACE(i, n) {
            means[i] = row(ROW_SUMS)[i] > 0.0 ? means[i] / row(ROW_SUMS)[i] : 0.0;
            row(SPARE)[i] = means[i] * row(WEIGHTS)[i] * coupling();
        }
        times(kernel(), row(SPARE), n, m, column(COLUMNS));
    }

    // After `excess`, solve from the guess in SOLUTION. Gives what tol bounds.
    __device__ __forceinline__ double adjoint(double tol, double share, double cost_range, double noise,
                                              double budget) {
        double *x = column(SOLUTION), *left = column(CG_RESIDUAL), *right = column(LOGS);
        const double *marginal = column(MARGINAL);
        double information = 0.0, residual;
        EACH_PLACE(i, n) {
            const double weight = row(WEIGHTS)[i], over = row(ROW_SHARE)[i], tilt = kappa_a / (1 + kappa_a);
            information += weight * row(ROW_SUMS)[i] * fabs(over);
            row(SPARE)[i] = weight * (over / (1 + kappa_a) + tilt * tilt * row(ROW_LOGS)[i]);
        }
        times(kernel(), row(SPARE), n, m, right);
        EACH_PLACE(j, m) right[j] = column(BASE)[j] - right[j] * scaling[j];
        information = fmin(1 + total(information), cost_range);
        const double allowed = tol * (information + centre(right)) + noise;
        for (int attempt = 0;; ++attempt) {
            EACH_PLACE(j, m) column(STEP)[j] = x[j] * scaling[j];
            round_trip();
            EACH_PLACE(j, m) left[j] = right[j] - marginal[j] * x[j] + scaling[j] * column(COLUMNS)[j];
            residual = centre(left);
            if (residual <= allowed || attempt == 4 || budget <= 0) break;
            if (attempt || direct_passes <= 2 * WHOLE_NEWTON_LEADS) {
                solve_directly(1 - coupling() + fmin(1e-3 * tol, 1e-9) + 64 * EPS, left);
                EACH_PLACE(j, m) x[j] += left[j];
                continue;
            }
            target = share * allowed, rz = 0.0;
            for (int steps = fmin(1.5 * direct_passes, budget); steps > 0; --steps, --budget) {
                cg_direction(nullptr, marginal, scaling, column(STEP));
                if (status != BUSY) break;
                round_trip();
                cg_update(column(COLUMNS), marginal, scaling);
            }
        }
        EACH_PLACE(j, m) {  // a last Jacobi step, for the light bins
            const double mass = fmax(marginal[j], kappa_b == 0.0 ? b[j] : 0.0);
            if (mass > 0.0) x[j] += left[j] / mass;
        }
        return residual == 0.0 ? 0.0 : tol * residual / allowed;
    }
};

// The contract is that of otsharp's `solve_whole`. Each block has `size` numbers of `scratch`.
extern "C" __global__ void __launch_bounds__(256, 1)
    solve_whole(COST_PARAMETERS, Index items, const double *a, const double *b, const double *start,
                const double *guess, double inverse_reg, double tol, double share, double budget,
                double kappa_a, double kappa_b, double least_marginal, double extra_range, double warm,
                double symmetric, double adjoint, double *rows, double *columns, double *numbers,
                double *scratch, Index size) {
#pragma unroll 1
    for (Index k = blockIdx.x; k < items; k += gridDim.x) {
        Whole item = {{{}, int(n), int(m), int(least(m, ANDERSON_DEPTH)), kappa_a, kappa_b, least_marginal, a + k * n, b + k * m}};
        item.vectors = scratch + blockIdx.x * size;
        item.scaling = item.column(HISTORY + 2 * ANDERSON_DEPTH) + ANDERSON_DEPTH * ANDERSON_DEPTH;
        item.row_vectors = item.scaling + 2 * m, item.costs = item.row(WHOLE_ROW_VECTORS);
        item.direct_passes = m * m * (0.1 * n + 0.13 * m + 6) / (0.7 * n * m + 60 * m + 1500);
        double *psi = item.column(PSI), *previous = item.scaling + m, cost_range = 0.0;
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
            cost = item.costs[place] = fmin((kind == EUCLIDEAN ? sqrt(cost) : cost) * inverse_reg, FORBIDDEN);
            if (cost < FORBIDDEN && item.a[i] > 0.0 && item.b[j] > 0.0) cost_range = fmax(cost_range, cost);
        }
        cost_range = largest(cost_range);

        const double top = fmin(cost_range + extra_range, MOST_DEPTH) / EASY_DEPTH;
        const bool averaged = symmetric != 0.0 && warm == 0.0 && n == m;
        const int levels = averaged || warm != 0.0 || top <= 1 ? 0 : int(ceil(log(top) / log(SCALING_FACTOR)));
        const double factor = levels ? exp(log(top) / levels) : 1.0;
        item.target = share * tol;
        if (averaged) item.symmetric_start(budget);
#pragma unroll 1
        for (int level = levels;; --level) {
            const double goal = tol * (item.direct_passes <= WHOLE_NEWTON_LEADS ? NEWTON_STOP : share);
            item.target = level ? LEVEL_TOL : fmax(goal, EPS * (4 + sqrt(dot(psi, psi, m) / m)) * (1 + kappa_b));
            if (!level || item.passes < budget - 1) {
                item.converge(exp(-level * log(factor)), warm != 0.0 ? 1.0 : WHOLE_WARM_UP, budget - (level > 0));
            }
            if (!level) break;
            const double mean = dot(item.b, psi, m);
            const bool ahead = level < levels && item.passes < budget - 1;
            EACH_PLACE(j, m) {
                const double here = psi[j] - mean;
                psi[j] = here * factor + (ahead ? here - previous[j] : 0.0), previous[j] = here * factor;
            }
        }

        const double value = item.excess();
        double residual = 0.0, error = item.error, height = 0.0, stranded = 0.0;
        EACH_PLACE(i, n) {
            height += item.row(WEIGHTS)[i] * item.row(ROW_SUMS)[i] * fabs(item.row(ROW_LOGS)[i]);
            stranded += item.row(ROW_SUMS)[i] == 0.0 ? item.a[i] : 0.0;
        }
        EACH_PLACE(j, m) {
            height += item.column(MARGINAL)[j] * fabs(psi[j]);
            item.column(SOLUTION)[j] = guess ? guess[k * m + j] : 0.0;
        }
        height = total(height), error += total(stranded);
        error += 4 * EPS * height;  // as in source/whole.py
        if (adjoint != 0.0) {
            const double noise = 16 * EPS * (value + height) * (1 + kappa_b);
            residual = item.adjoint(tol, RESIDUAL_SLACK * share, item.coupling() == 1.0 ? cost_range : infinity(), noise, adjoint);
        }

        // otsharp's `WholeRows`, `WholeColumns` and `WholeNumbers`, with the costs in their own units.
        const double reg = 1.0 / inverse_reg;
        EACH_PLACE(i, n) {
            double *out = rows + k * n + i;
            const bool can_send = item.row(ROW_SUMS)[i] > 0.0;
            out[0] = can_send;
            out[items * n] = can_send ? item.row(ROW_LOGS)[i] : -infinity();
            out[2 * items * n] = -reg * item.row(ROW_LOGS)[i];
            out[3 * items * n] = reg * item.row(ROW_SHARE)[i];
            out[4 * items * n] = reg * item.row(SHIFT)[i];
        }
        EACH_PLACE(j, m) {
            double *out = columns + k * m + j;
            out[0] = psi[j];
            out[items * m] = item.column(MARGINAL)[j];
            out[2 * items * m] = reg * psi[j];
            out[3 * items * m] = reg * item.column(BASE)[j];
            out[4 * items * m] = reg * item.column(SOLUTION)[j];
        }
        if (threadIdx.x == 0) {
            numbers[k] = fmin(double(item.passes), budget);
            numbers[items + k] = error;
            numbers[2 * items + k] = reg * value;
            numbers[3 * items + k] = residual;
        }
    }
}
