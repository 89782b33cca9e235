"""The C that moves a nonlinear plant on by one period. It follows estimators/kernels/_flow.py.

`@_advance` leaves the move of x in ``flow->moved``, and its Jacobian and noise in Phi and Q.
"""

from ._shared import tagged

TYPES = """\
typedef $real @_matrix[@_STATES][@_STATES];

/* One period of the plant: x and its move, the move's Jacobian, and the covariance of its noise. */
typedef struct {
    $real x[@_STATES], moved[@_STATES];
    @_matrix Phi, Q;
[measured]    @_matrix W; /* Bw Bw' at this step's parameters */
[continuous]    $real rates[@_STATES], move[@_STATES]; /* from here on, of one substep */
[continuous]    @_matrix phi[5], noise, J, change, Z, product;
} @_flow;

"""

_SUBSTEPS = """\
static inline void @_multiply(@_matrix left, @_matrix right, @_matrix out)
{
    for (int a = 0; a < @_STATES; ++a)
        for (int c = 0; c < @_STATES; ++c) {
            $real total = 0;
            for (int b = 0; b < @_STATES; ++b) total += left[a][b] * right[b][c];
            out[a][c] = total;
        }
}

static inline void @_apply(@_matrix left, const $real *right, $real *out)
{
    for (int a = 0; a < @_STATES; ++a) {
        out[a] = 0;
        for (int b = 0; b < @_STATES; ++b) out[a] += left[a][b] * right[b];
    }
}

/* Q = Phi Q Phi' + factor * noise. */
static inline void @_carry_noise(@_flow *flow, @_matrix Phi, @_matrix Q, $real factor)
{
    @_multiply(Phi, Q, flow->product);
    for (int a = 0; a < @_STATES; ++a)
        for (int b = 0; b <= a; ++b) {
            $real total = factor * flow->noise[a][b];
            for (int e = 0; e < @_STATES; ++e) total += flow->product[a][e] * Phi[b][e];
            Q[a][b] = Q[b][a] = total;
        }
}

/* A bound on the eigenvalues of J, or -1 if it is not finite. */
static inline $real @_rate(@_matrix J)
{
    $real sums[@_STATES], largest = 0;
    for (int a = 0; a < @_STATES; ++a) {
        sums[a] = 0;
        for (int b = 0; b < @_STATES; ++b) sums[a] += fabs$f(J[a][b]);
    }
    for (int a = 0; a < @_STATES; ++a) {
        $real total = 0;
        for (int b = 0; b < @_STATES; ++b) total += fabs$f(J[a][b]) * sums[b];
        if (!@_is_within(&total, $largest)) return -1;
        if (total > largest) largest = total;
    }
    return sqrt$f(largest);
}

/* phi[k] is the sum of (h J)^i / (i + k)!, and `noise` what builds up in the time h. They are power
 * series on a short time, which is then doubled. It returns 0 if J is not finite. */
static inline int @_exponentials(@_flow *flow, $real h)
{
    $real radius = h * @_rate(flow->J), allowed = $series_error;
    int doublings = 0, order = 1;
    if (radius < 0) return 0;
    for (; radius > $series_radius; radius /= 2, h /= 2, ++doublings)
        allowed = allowed / 2 > $least_error ? allowed / 2 : $least_error;
    for ($real left_out = radius; left_out > allowed; left_out *= 2 * radius / ($real)(order + 1))
        ++order;
    int terms = order + 2 * @_REACH;
    order = order + @_REACH - 1 > 5 ? order + @_REACH - 1 : 5;
    $real (*last)[@_STATES] = flow->phi[4 - order % 2];
    for (int a = 0; a < @_STATES; ++a)
        for (int b = 0; b < @_STATES; ++b) {
            flow->Z[a][b] = h * flow->J[a][b], flow->noise[a][b] = h * $W[a][b];
            last[a][b] = a == b ? @_inverse_factorial[order] : 0;
        }
    for (int k = order - 1; k >= 0; --k) {
        $real (*next)[@_STATES] = flow->phi[k < 4 ? k : 4 - k % 2];
        @_multiply(flow->Z, last, next);
        for (int a = 0; a < @_STATES; ++a) next[a][a] += @_inverse_factorial[k];
        last = next;
    }
    for (int k = terms; k > 1; --k) {
        @_multiply(flow->Z, flow->noise, flow->product);
        for (int a = 0; a < @_STATES; ++a)
            for (int b = 0; b < @_STATES; ++b)
                flow->noise[a][b] = h * $W[a][b]
                    + (flow->product[a][b] + flow->product[b][a]) * (1 / ($real)k);
    }
    while (doublings--) {
        @_carry_noise(flow, flow->phi[0], flow->noise, 1);
        for (int k = 4; k >= 0; --k) {
            @_multiply(flow->phi[0], flow->phi[k], flow->product);
            for (int a = 0; a < @_STATES; ++a)
                for (int b = 0; b < @_STATES; ++b) {
                    $real total = flow->product[a][b];
                    for (int j = 1; j <= k; ++j)
                        total += flow->phi[j][a][b] * @_inverse_factorial[k - j];
                    flow->phi[k][a][b] = total / ($real)(1 << k);
                }
        }
    }
    return 1;
}

/* What the plant's linearisation at x misses of its rates at `point`, and its slopes there. */
static inline void @_remainder(@_flow *flow, const $real *u, const $real *point, $real *out,
    @_matrix slopes)
{
    @_dynamics(point, u, out, slopes);
    for (int a = 0; a < @_STATES; ++a) {
        $real rest = out[a] - flow->rates[a], terms = fabs$f(out[a]) + fabs$f(flow->rates[a]);
        for (int c = 0; c < @_STATES; ++c) {
            rest -= flow->J[a][c] * (point[c] - flow->x[c]);
            terms += fabs$f(flow->J[a][c]) * (fabs$f(point[c]) + fabs$f(flow->x[c]));
        }
        out[a] = @_is_finite(&rest) && fabs$f(rest) < $round_off * terms ? 0 : rest;
    }
}

/* An exponential Rosenbrock step over this fraction of a period. It returns the error over what is
 * allowed, or -1 if something is not finite. */
static inline $real @_move_mean(@_flow *flow, const $real *u, $real fraction)
{
    $real end[@_STATES], inner[@_STATES], missed[@_STATES], cubic[@_STATES], error[@_STATES];
    $real one[@_STATES], other[@_STATES], *x = flow->x, *move = flow->move;
    $real h = $period * fraction, worst = 0, t = $inner;
    @_dynamics(x, u, flow->rates, flow->J);
    if (!@_exponentials(flow, h)) return -1;
    @_apply(flow->phi[1], flow->rates, move);
    for (int a = 0; a < @_STATES; ++a)
        move[a] *= h, end[a] = x[a] + move[a], one[a] = x[a] + t * move[a];
    @_remainder(flow, u, end, missed, flow->change);
    @_remainder(flow, u, one, other, flow->product);
    for (int a = 0; a < @_STATES; ++a)
        for (int c = 0; c < @_STATES; ++c)
            flow->change[a][c] = h * (flow->change[a][c] - flow->J[a][c]);
    @_apply(flow->change, move, cubic);
    for (int a = 0; a < @_STATES; ++a)
        other[a] = h * (other[a] - t * t * (3 - 2 * t) * missed[a]) + t * t * (1 - t) * cubic[a];
    @_apply(flow->phi[1], other, inner);
    @_apply(flow->phi[0], flow->rates, one);
    @_apply(flow->change, one, cubic);
    for (int a = 0; a < @_STATES; ++a) cubic[a] -= 2 * missed[a];
    @_apply(flow->phi[4], cubic, error);
    @_apply(flow->phi[3], cubic, one);
    @_apply(flow->phi[3], missed, other);
    for (int a = 0; a < @_STATES; ++a) {
        error[a] = h * (6 * error[a] - 2 * one[a]);
        other[a] = 2 * h * other[a] + error[a];
        move[a] += other[a];
    }
    @_apply(flow->change, other, one);
    @_apply(flow->phi[2], one, other);
    for (int a = 0; a < @_STATES; ++a) {
        $real allowed = $of_the_move * (fabs$f(flow->moved[a]) + fabs$f(move[a])) + $min_variance;
        allowed += $round_off * fabs$f(x[a]);
        allowed += $of_the_noise * sqrt$f(fabs$f(flow->noise[a][a]) / fraction);
        $real total = (fabs$f(error[a]) + fabs$f(other[a]) + fabs$f(inner[a])) / allowed;
        if (!@_is_finite(&total) || !@_is_finite(&allowed)) return -1;
        if (total > worst) worst = total;
    }
    return worst;
}

/* Correct phi[0] and the noise for the change in the slopes over the step. It returns the square of
 * that change over what is allowed. */
static inline $real @_correct_covariance(@_flow *flow, $real fraction)
{
    $real spread[@_STATES], (*delta)[@_STATES] = flow->change, (*T)[@_STATES] = flow->phi[4];
    @_multiply(flow->change, flow->phi[1], flow->product);
    @_multiply(flow->phi[2], flow->product, delta);
    $real worst = @_rate(flow->product);
    if (worst < 0) return $largest;
    for (int a = 0; a < @_STATES; ++a)
        for (int c = 0; c < @_STATES; ++c) {
            flow->phi[0][a][c] += delta[a][c];
            T[a][c] = 2 * delta[a][c] / 3 + (a == c ? 1 : 0);
        }
    @_carry_noise(flow, T, flow->noise, 0);
    for (int a = 0; a < @_STATES; ++a) spread[a] = sqrt$f(fabs$f(flow->noise[a][a]));
    for (int a = 0; a < @_STATES && fraction > $finest_for_noise; ++a) {
        $real changed = 0, whole = $min_variance;
        for (int c = 0; c < @_STATES; ++c) {
            changed += fabs$f(delta[a][c]) * spread[c];
            whole += fabs$f(flow->phi[0][a][c]) * spread[c];
        }
        if (changed > worst * whole) worst = changed / whole;
    }
    return (worst / $of_the_slopes) * (worst / $of_the_slopes);
}

/* A substep is halved until it is accurate. After @_TRIES tries, a rougher one will do, so that the
 * time is bounded. It returns 0 if the state leaves the finite numbers. */
static inline int @_advance(@_flow *flow, const $real *u)
{
    const long ticks = ${ticks}L;
    long left = ticks, span = ticks, shortest = 1;
    for (int a = 0; a < @_STATES; ++a) flow->moved[a] = 0;
    for (int tries = 0; left > 0; ++tries) {
        if (tries == @_TRIES) shortest = ticks / @_COARSEST;
        $real fraction = ($real)span / ($real)ticks, error = @_move_mean(flow, u, fraction);
        $real change = error < 0 ? error : @_correct_covariance(flow, fraction);
        if (change > error) error = change;
        if ((error > 1 || error < 0) && span > shortest) {
            span /= 2;
            continue;
        }
        if (error < 0) return 0;
        for (int a = 0; a < @_STATES && error > 1 && span == 1; ++a)
            if (flow->phi[0][a][a] > $escaping) return 0;
        if (left < ticks) {
            @_carry_noise(flow, flow->phi[0], flow->Q, 1);
            @_multiply(flow->phi[0], flow->Phi, flow->product);
        }
        for (int a = 0; a < @_STATES; ++a) {
            flow->x[a] += flow->move[a], flow->moved[a] += flow->move[a];
            for (int b = 0; b < @_STATES; ++b) {
                flow->Phi[a][b] = left < ticks ? flow->product[a][b] : flow->phi[0][a][b];
                if (left == ticks) flow->Q[a][b] = flow->noise[a][b];
            }
        }
        left -= span;
        if ((32 * error < 1 || 2 * span <= shortest) && !(left & span)) span *= 2;
    }
    return 1;
}

"""

_ONE_STEP = """\
static inline int @_advance(@_flow *flow, const $real *u)
{
    @_dynamics(flow->x, u, flow->moved, flow->Phi);
    for (int a = 0; a < @_STATES; ++a) {
        flow->x[a] = flow->moved[a];
        for (int b = 0; b < @_STATES; ++b) flow->Q[a][b] = $W[a][b];
    }
    return 1;
}

"""

_NOISE_ROOT = """\
/* A square root of Q, in the columns of F after the state's. Q may be singular. */
static inline void @_noise_root(@_matrix Q, $real (*F)[@_WIDTH])
{
    $real left[@_STATES];
    for (int a = 0; a < @_STATES; ++a) left[a] = Q[a][a];
    for (int column = @_ORDER; column < @_ORDER + @_STATES; ++column) {
        $real most = $eps_root;
        int pivot = -1;
        for (int a = 0; a < @_STATES; ++a)
            if (Q[a][a] > $min_variance && left[a] > most * Q[a][a])
                pivot = a, most = left[a] / Q[a][a];
        if (pivot < 0) return;
        $real length = sqrt$f(left[pivot]);
        for (int a = 0; a < @_STATES; ++a) {
            $real total = Q[a][pivot], limit = left[a] > 0 ? sqrt$f(left[a]) : 0;
            for (int b = @_ORDER; b < column; ++b) total -= F[a][b] * F[pivot][b];
            total /= length;
            F[a][column] = total > limit ? limit : total < -limit ? -limit : total;
            left[a] -= F[a][column] * F[a][column];
        }
        left[pivot] = 0;
    }
}

"""

FLOW = tagged("continuous", _SUBSTEPS) + tagged("!continuous", _ONE_STEP) + _NOISE_ROOT
