"""The C that the linear and the extended Kalman filter share: a covariance in UD form, and its use.

v is the state with its history, followed by this step's noise, which has unit variance::

    x⁺ = F v + …        y[j] = Y[j] v + …        cov v = U diag(d) Uᵀ

U is unit lower triangular. Each entry of y is taken in turn, by Bierman's measurement update of U
and d. The time update is Thornton's: weighted Gram–Schmidt on the rows of F U. No d can become
negative, whatever the round-off.

v has WIDTH entries, and x has ORDER. The fields $F, $Y and $reading say where those matrices are.
`_shared.py` explains the template's notation.

Source: Bierman, "Factorization Methods for Discrete Sequential Estimation".
"""

from ._gate import GATE
from ._scheduled import POLYNOMIALS

_MEMBERS = """\
    $real x[@_WIDTH]; /* the mean of v. Between steps it starts with the prediction of the state */
[float]    float carry[@_WIDTH]; /* what x is too coarse to hold */
    $real U[@_WIDTH][@_WIDTH], d[@_WIDTH];
    $real z_variance[@_TARGETS]; /* of the last estimate's error */
[gate]    unsigned long rejected, in_a_row[@_OUTPUTS]; /* packets left out, and for each row */
[repeats]    int used[@_OLDEST + 1][@_OUTPUTS]; /* the slot of each reading, so many steps ago */
[u]    $real last_u[@_INPUTS]; /* the last good input */
[past_u]    $real u[@_OLDEST + 1][@_INPUTS];
[measured]    $real parameters[@_PARAMETERS]; /* as the last step used them */
[measured]    int is_first; /* whether no step has been taken yet */
[past_direct]    $real direct[@_OLDEST + 1][@_OUTPUTS]; /* Du u, so many steps ago */
    $real work[@_WIDTH][@_WIDTH];
"""

_SERIES = POLYNOMIALS.replace("@_SIGNALS", "@_VARYING").replace("of the gains", "of entries")

_UPDATES = """\
/* out = row U, from a row of F, Y or Z. It returns the variance of row . v. */
static inline $real @_through(const $real *row, $low$real (*U)[@_WIDTH],
    const $real *d, $real *out)
{
    $real variance = 0;
    for (int c = 0; c < @_WIDTH; ++c) out[c] = 0;
    for (int a = 0; a < @_WIDTH; ++a) {
        if (row[a] == 0) continue;
[!split]        for (int c = 0; c < @_WIDTH; ++c) out[c] += row[a] * U[a][c];
[split]        for (int c = 0; c < @_WIDTH; ++c) out[c] += (row[a] + low[a]) * U[a][c];
    }
    for (int c = 0; c < @_WIDTH; ++c) variance += d[c] * out[c] * out[c];
    return variance;
}

/* The variance of each entry of v. */
static inline void @_variances(const @_state *state, $real *sizes)
{
    for (int a = 0; a < @_WIDTH; ++a) {
        sizes[a] = 0;
        for (int c = 0; c <= a; ++c) sizes[a] += state->d[c] * state->U[a][c] * state->U[a][c];
    }
}

/* Bierman's update for entry j of y, which is h . v and has noise of the variance `own`. `error` is
 * that entry less its prediction before this step, and `shift` is what the entries so far have
 * added to the mean. It returns the square of the innovation over its variance, or -1 if the entry
 * tells nothing new. */
static inline $real @_observe($real (*U)[@_WIDTH], $real *d, $real *shift,
    const $real *sizes, const $real *h, $low$real own, int j, $real error)
{
    $real phi[@_WIDTH], gain[@_WIDTH] = {0}, scale = 0, variance = own * $eps_noise;
    $real total = @_through(h, ${low_h}U, d, phi);
[!angles]    (void)j;
    for (int a = 0; a < @_WIDTH; ++a) {
        scale += h[a] * h[a] * sizes[a];
[!split]        error -= h[a] * shift[a];
[split]        error -= (h[a] + low[a]) * shift[a];
    }
[double angles]    if (@_is_angle[j]) error = @_wrapped(error);
[float angles]    if (@_is_angle[j]) error = @_wrapped(error, 0);
    /* A trace of noise stands for round-off, which singular noise would otherwise amplify. */
[double]    if (variance < 1e-18 * scale)
[double]        variance = scale < 9e8 * own ? 1e-18 * scale : 9e-10 * own;
    if (variance < $eps_terms * scale) variance = $eps_terms * scale;
    if (variance < $min_variance) variance = $min_variance;
    if (total <= $min_ratio * variance) return -1;
    for (int c = @_WIDTH - 1; c >= 0; --c) {
        $real weight = d[c] * phi[c], before = variance, pull = phi[c] / before;
        if (weight == 0) continue;
        variance += weight * phi[c];
        d[c] *= before / variance;
        for (int a = 0; a < @_WIDTH; ++a) {
            $real old = U[a][c];
            U[a][c] -= pull * gain[a];
            gain[a] += weight * old;
        }
    }
    for (int a = 0; a < @_WIDTH; ++a) shift[a] += gain[a] / variance * error;
    return error / variance * error;
}

/* Thornton's update: Gram-Schmidt on the rows of F U, with the weights d. Then fresh noise.
 * It returns 0 if a variance is about to overflow. */
static inline int @_predict(@_state *state)
{
    $real (*rows)[@_WIDTH] = state->work, sizes[@_ORDER], d[@_WIDTH];
    for (int c = 0; c < @_WIDTH; ++c) d[c] = state->d[c];
    for (int a = 0; a < @_ORDER; ++a) {
        sizes[a] = @_through($F[a], ${low_F}state->U, d, rows[a]);
        if (!@_is_within(sizes + a, $max_variance)) return 0;
    }
    for (int a = 0; a < @_WIDTH; ++a) {
        for (int c = 0; c < @_WIDTH; ++c) state->U[a][c] = a == c;
        state->d[a] = 1;
    }
    for (int a = 0; a < @_ORDER; ++a) {
        $real left = 0;
        for (int c = 0; c < @_WIDTH; ++c) left += d[c] * rows[a][c] * rows[a][c];
        state->d[a] = left > $min_variance && left > $eps_pivot * sizes[a] ? left : 0;
        for (int b = a + 1; b < @_ORDER && state->d[a] > 0; ++b) {
            $real along = 0;
            for (int c = 0; c < @_WIDTH; ++c) along += d[c] * rows[a][c] * rows[b][c];
            state->U[b][a] = along /= left;
            for (int c = 0; c < @_WIDTH; ++c) rows[b][c] -= along * rows[a][c];
        }
    }
    return 1;
}

static inline void @_set_prior(@_state *state)
{
    for (int a = 0; a < @_WIDTH; ++a) {
        for (int c = 0; c < @_WIDTH; ++c)
            state->U[a][c] = a < @_ORDER && c < @_ORDER ? @_U0[a][c] : ($real)(a == c);
        state->x[a] = a < @_ORDER ? @_x0[a] : 0;
[float]        state->carry[a] = 0;
        state->d[a] = a < @_ORDER ? @_d0[a] : 1;
    }
}

static inline void @_init(@_state *state)
{
    @_set_prior(state);
[early]    state->steps = 0;
[u !point]    for (int i = 0; i < @_INPUTS; ++i) state->last_u[i] = 0;
[u point]    for (int i = 0; i < @_INPUTS; ++i) state->last_u[i] = @_u_point[i];
    for (int i = 0; i < @_TARGETS; ++i) state->z_variance[i] = 0;
[gate]    for (int j = 0; j < @_OUTPUTS; ++j) state->in_a_row[j] = state->rejected = 0;
[repeats]    for (int k = 0; k <= @_OLDEST; ++k)
[repeats]        for (int j = 0; j < @_OUTPUTS; ++j) state->used[k][j] = -1;
[past_u]    for (int k = 0; k <= @_OLDEST; ++k)
[past_u]        for (int i = 0; i < @_INPUTS; ++i) state->u[k][i] = 0;
[measured]    for (int p = 0; p < @_PARAMETERS; ++p) state->parameters[p] = 0;
[measured]    state->is_first = 1;
[past_direct]    for (int k = 0; k <= @_OLDEST; ++k)
[past_direct]        for (int j = 0; j < @_OUTPUTS; ++j) state->direct[k][j] = 0;
}

/* x0 has @_STATES entries. The covariance is that of @_init. */
static inline int @_start(@_state *state, const $real *x0)
{
    @_init(state);
    for (int a = 0; a < @_STATES; ++a)
        if (!@_is_within(x0 + a, $largest)) return @_BAD_START;
    for (int a = 0; a < @_ORDER; ++a) state->x[a] = a < @_STATES ? x0[a] : 0;
[point double]    for (int a = 0; a < @_STATES; ++a) state->x[a] -= @_x_point[a];
[point float]    for (int a = 0; a < @_STATES; ++a)
[point float]        @_add_pair(state->x + a, state->carry + a, -@_x_point[a], -@_x_point_low[a]);
    return @_OK;
}

"""

_INTAKE = """\
    for (int j = 0; j < @_OUTPUTS; ++j) {
        int c = @_packet[j], now = c < @_CHANNELS ? $age : 0;
        if (now < @_LOST || now > @_OLDEST) return @_BAD_AGE;
        slots[j] = now == @_LOST ? -1 : @_slot[j][now];
        if (now != @_LOST && slots[j] < 0) return @_BAD_AGE;
[!gate]        if (slots[j] < 0 || @_is_within(y + j, $largest)) continue;
[gate]        if (slots[j] < 0 || @_is_finite(y + j)) continue; /* the gate stops a huge one */
        slots[j] = -1;
        if (!@_is_nan(y + j)) status = @_BAD_READING;
    }
[u]    for (int i = 0; i < @_INPUTS; ++i) {
[u]        if (@_is_within(u + i, $largest)) state->last_u[i] = u[i];
[u]        else status |= @_BAD_INPUT;
[u]        input[i] = state->last_u[i];
[u point double]        input[i] -= @_u_point[i];
[u point float]        float fine = 0;
[u point float]        @_add_pair(input + i, &fine, -@_u_point[i], -@_u_point_low[i]);
[u]    }
[measured]    status |= @_take_parameters(state->parameters, parameters, state->is_first);
[measured u]    @_follow(state, input);
[measured !u]    @_follow(state);
[measured]    state->is_first = 0;
[repeats]    for (int k = @_OLDEST; k > 0; --k)
[repeats]        for (int j = 0; j < @_OUTPUTS; ++j) state->used[k][j] = state->used[k - 1][j];
[repeats]    for (int j = 0; j < @_OUTPUTS; ++j)
[repeats]        for (int other = 0; other < @_SLOTS && slots[j] >= 0; ++other) {
[repeats]            int back = @_twins[j][slots[j]][other];
[repeats]            if (back && state->used[back][j] == other) slots[j] = -1; /* it came before */
[repeats]        }
[past_u]    for (int k = @_OLDEST; k >= 0; --k)
[past_u]        for (int i = 0; i < @_INPUTS; ++i)
[past_u]            state->u[k][i] = k ? state->u[k - 1][i] : input[i];
[float]    for (int a = 0; a < @_ORDER; ++a) {
[float]        volatile float whole = state->x[a] + state->carry[a];
[float]        if (whole != state->x[a]) state->carry[a] = 0; /* the caller has set x */
[float]    }
"""

_UPDATE = """\
    @_variances(state, sizes);
[gate]    @_apply_gate(state, slots, error, sizes);
    for (int a = 0; a < @_WIDTH; ++a) shift[a] = 0;
    for (int j = 0; j < @_OUTPUTS; ++j) {
        int slot = slots[j];
        if (slot >= 0) @_observe(state->U, state->d, shift, sizes, $reading, j, error[j]);
[repeats]        state->used[0][j] = slots[j];
    }
    for (int a = 0; a < @_WIDTH; ++a)
[double]        state->x[a] += shift[a];
[float]        state->carry[a] += @_add(state->x + a, shift[a]);
"""


def with_shared_parts(template: str) -> str:
    """The template, with each of these lines replaced.

    $members go in the struct. $series, $updates and $gate are functions. In the step, $intake
    checks the ages, y, u and any parameters, for which it calls the template's own @_follow, and
    $update takes each `error` into the state.
    """
    parts = {"members": _MEMBERS, "updates": _UPDATES, "gate": GATE, "series": _SERIES}
    for name, text in (parts | {"intake": _INTAKE, "update": _UPDATE}).items():
        template = template.replace(f"${name}\n", text)
    return template
