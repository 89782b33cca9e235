"""The C of a Kalman filter's gate, whose rule is stated in estimators/core/_gate.py.

It is one of the parts that `_ud.py` puts in a template.

Source: Agee and Turner, "Triangular decomposition of a positive definite matrix plus a symmetric
dyad with applications to Kalman filtering", 1972.
"""

from ._shared import tagged

_TEST = """\
static inline int @_lost_track(const @_state *state)
{
    for (int j = 0; j < @_OUTPUTS; ++j)
        if (state->in_a_row[j] >= @_PATIENCE) return 1;
    return 0;
}

/* Whether a packet is far from the prediction. It is tried alone, on a copy of the covariance. */
static inline int @_is_far(@_state *state, int packet, const int *slots,
    const $real *error, const $real *sizes)
{
    $real d[@_WIDTH], shift[@_WIDTH], distance = 0;
    int entries = 0;
    for (int a = 0; a < @_WIDTH; ++a) {
        for (int c = 0; c < @_WIDTH; ++c) state->work[a][c] = state->U[a][c];
        d[a] = state->d[a], shift[a] = 0;
    }
    for (int j = 0; j < @_OUTPUTS; ++j) {
        int slot = slots[j];
        if (@_packet[j] != packet || slot < 0) continue;
        $real square = @_observe(state->work, d, shift, sizes, $reading, j, error[j]);
        if (!@_is_finite(&square)) return 1;
        if (square >= 0) distance += square, ++entries;
    }
    return distance > @_limits[entries];
}

"""

_RECOVERY = """\
/* Add to each state's widening its part of error^2. It returns 0 if no state can explain row j.
 * Entry a of `seen` is how the reading moves with column a of T. */
static inline int @_plan_widening(@_state *state, int slot, int j, $real error,
    $real *widening)
{
    $real *along = state->work[0], phi[@_STATES], peak = 0, total = 0;
    (void)slot;
    @_through($Y, ${low_Y}state->U, state->d, along);
    for (int a = 0; a < @_STATES; ++a) {
        phi[a] = 0;
        for (int c = 0; c <= a; ++c) phi[a] += state->U[a][c] * state->d[c] * along[c];
        $real term = $seen[a] * phi[a], size = term < 0 ? -term : term;
        if (size > peak) peak = size;
    }
    if (peak < $min_variance) return 0;
    for (int a = 0; a < @_STATES; ++a) { /* over the peak, so that the squares stay in range */
        volatile $real scaled = phi[a] / peak;
        $real term = $seen[a] * scaled;
        phi[a] = scaled * error, total += term * term;
    }
    for (int a = 0; a < @_STATES; ++a) {
        phi[a] *= phi[a] / total;
        if (!@_is_within(phi + a, $max_variance)) return 0;
    }
    for (int a = 0; a < @_STATES; ++a) widening[a] += phi[a];
    return 1;
}

/* Add weight t t' to the covariance, for column a of T, by Agee and Turner's update. */
static inline void @_widen(@_state *state, int a, $real weight)
{
    $real *t = state->work[0];
    for (int c = 0; c < @_ORDER; ++c) t[c] = @_T[c][a];
    for (int c = 0; c < @_ORDER; ++c) {
        $real added = weight * t[c] * t[c], total = state->d[c] + added;
        if (added < $min_variance) continue;
        $real kept = state->d[c] / total, pull = weight * t[c] / total;
        for (int b = c + 1; b < @_ORDER; ++b) {
            $real old = state->U[b][c];
            state->U[b][c] = kept * old + pull * t[b];
            t[b] -= t[c] * old;
        }
        state->d[c] = total, weight *= kept;
    }
}

"""

_COUNT = """\
/* Count the packets that are rejected, and set their slots to -1. */
static inline void @_apply_gate(@_state *state, int *slots, const $real *error, $real *sizes)
{
[recover]    $real widening[@_STATES] = {0};
    for (int packet = 0; packet < @_PACKETS; ++packet) {
        int rejected = @_is_far(state, packet, slots, error, sizes);
[recover]        for (int j = 0, is_far = rejected; j < @_OUTPUTS && is_far; ++j) {
[recover]            if (@_packet[j] != packet || slots[j] < 0) continue;
[recover]            if (state->in_a_row[j] < @_RECOVER) continue;
[recover]            if (@_plan_widening(state, slots[j], j, error[j], widening)) rejected = 0;
[recover]        }
        if (rejected) ++state->rejected;
        for (int j = 0; j < @_OUTPUTS; ++j) {
            if (@_packet[j] != packet || slots[j] < 0) continue;
            state->in_a_row[j] = rejected ? state->in_a_row[j] + 1 : 0;
            if (rejected) slots[j] = -1;
        }
    }
[recover]    for (int a = 0; a < @_STATES; ++a) {
[recover]        if (widening[a] == 0) continue;
[recover]        @_widen(state, a, widening[a]);
[recover]        @_variances(state, sizes);
[recover]    }
}

"""

GATE = tagged("gate", _TEST + tagged("recover", _RECOVERY) + _COUNT)
