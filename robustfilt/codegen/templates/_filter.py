"""The C that runs a filter: in double as it is, and in float in the form of `_innovation_form`.

`_shared.py` explains the template's notation.
"""

from ._scheduled import POLYNOMIALS

_CODE = """\

typedef struct {
    $real x[@_ORDER];
[float]    float carry[@_ORDER]; /* what x is too coarse to hold */
[u]    $real last_u[@_INPUTS]; /* the last good input */
[periodic]    int phase; /* of the next step */
[measured]    $real parameters[@_PARAMETERS]; /* as the last step used them */
[measured]    int is_first; /* whether no step has been taken yet */
} @_state;

[double]/* With s = (x, y, u): (the next x, z) = M s. */
[float]/* With s = (x, y, u): (the change of x, z) = M s = F e, where e = s - T s[level].
[float] * These gaps stay small at a large offset. For an observer they hold the innovation. */
[measured]/* A row of gains is a sum of terms, with weights that follow the parameters. */
[periodic]/* gains[phase][mode] says which of these tables act, and is -1 where none do. */
[angles]/* predictor . s is the reading that is expected of an angle. */
$tables

$shared
$polynomials
[float]/* e[i]. An entry of T has 12 bits, so it multiplies the high 12 of a level exactly. */
[float]static inline float @_gap(int mode, int i, const float *s, const float *carry)
[float]{
[float]    float gap = s[i], fine = carry[i];
[float]    for (int j = 0; j < @_LEVELS; ++j) {
[float]        float t = @_T[mode][i][j];
[float]        int k = @_level[mode][j];
[float]        if (t == 0) continue;
[float]        volatile float big = 4097 * s[k], off = big - s[k], high = big - off;
[float]        volatile float low = s[k] - high;
[float]        fine += @_add(&gap, -t * high) - t * (low + carry[k]);
[float]    }
[float]    return gap + fine;
[float]}
[float]
[float]/* A row of M s, or of F e. Its round-off is in proportion to *size. */
[float]static inline float @_row(const float *gains, const float *signals, float *size)
[float]{
[float]    float sum = 0;
[float]    for (int j = 0; j < @_SIGNALS; ++j) {
[float]        float term = gains[j] * signals[j];
[float]        sum += term;
[float]        *size += term < 0 ? -term : term;
[float]    }
[float]    return sum;
[float]}
[float]
static inline void @_init(@_state *state)
{
    for (int i = 0; i < @_ORDER; ++i) state->x[i] = 0;
[float]    for (int i = 0; i < @_ORDER; ++i) state->carry[i] = 0;
[u !point]    for (int j = 0; j < @_INPUTS; ++j) state->last_u[j] = 0;
[u point]    for (int j = 0; j < @_INPUTS; ++j) state->last_u[j] = @_u_point[j];
[periodic]    state->phase = 0;
[measured]    for (int p = 0; p < @_PARAMETERS; ++p) state->parameters[p] = 0;
[measured]    state->is_first = 1;
}

/* The first `size` states are x0, and the others are those of @_init. */
static inline int @_start_first(@_state *state, const $real *x0, int size)
{
    $real x[@_ORDER]; /* x0 may be the state's own x */
    for (int i = 0; i < size; ++i) x[i] = x0[i];
    @_init(state);
    for (int i = 0; i < size; ++i)
        if (!@_is_within(x + i, $largest)) return @_BAD_START;
    for (int i = 0; i < size; ++i) state->x[i] = x[i];
[point double]    for (int i = 0; i < size; ++i) state->x[i] -= @_x_point[i];
[point float]    for (int i = 0; i < size; ++i)
[point float]        @_add_pair(state->x + i, state->carry + i, -@_x_point[i], -@_x_point_low[i]);
    return @_OK;
}

/* x0 has @_ORDER entries. */
static inline int @_start(@_state *state, const $real *x0)
{
    return @_start_first(state, x0, @_ORDER);
}

[own_states]/* x0 is the plant's state, and has @_STATES entries. */
[own_states]static inline int @_start_from_plant(@_state *state, const $real *x0)
[own_states]{
[own_states]    return @_start_first(state, x0, @_STATES);
[own_states]}
[own_states]
static inline int @_step($parameters)
{
    $real s[@_SIGNALS], out[@_ORDER + @_TARGETS];
[float]    float e[@_SIGNALS], carry[@_SIGNALS] = {0};
    int came[@_OUTPUTS], status = @_OK, mode = 0, finite = 1;
[ages]    int now[@_CHANNELS];
[ages]    for (int c = 0; c < @_CHANNELS; ++c) now[c] = $age;
    for (int j = 0; j < @_OUTPUTS; ++j) {
        came[j] = @_is_within(y + j, @_largest[j]);
        if (came[j]) continue;
[ages]        int c = @_channel[j];
[ages]        if (c >= 0 && $age == @_LOST) continue;
[ages]        if (c >= 0) now[c] = @_LOST;
        if (!@_is_nan(y + j)) status = @_BAD_READING;
    }
[ages]    for (; mode < @_MODES; ++mode) {
[ages]        int c = 0;
[ages]        while (c < @_CHANNELS && @_ages[mode][c] == now[c]) ++c;
[ages]        if (c == @_CHANNELS) break;
[ages]    }
[ages]    if (mode == @_MODES) return @_BAD_AGE;
[periodic]    mode = @_gains[state->phase][mode];
[periodic]    if (mode < 0) return @_BAD_AGE;
[periodic]    state->phase = state->phase + 1 < @_PERIOD ? state->phase + 1 : 0;
[measured]
[measured]    $real weights[@_TERMS], row[@_SIGNALS];
[measured]    status |= @_take_parameters(state->parameters, parameters, state->is_first);
[measured]    state->is_first = 0;
[measured]    @_weights(state->parameters, weights);

    for (int i = 0; i < @_ORDER; ++i) s[i] = state->x[i];
[float]    for (int i = 0; i < @_ORDER; ++i) {
[float]        volatile float whole = s[i] + state->carry[i];
[float]        if (whole == s[i]) carry[i] = state->carry[i]; /* or else the caller has set x */
[float]    }
    for (int j = 0, k = @_ORDER; j < @_OUTPUTS; ++j, ++k) {
        s[k] = came[j] ? y[j] : 0;
[point double]        if (came[j]) s[k] -= @_y_point[j];
[point float]        if (came[j]) @_add_pair(s + k, carry + k, -@_y_point[j], -@_y_point_low[j]);
    }
[u]    for (int j = 0, k = @_ORDER + @_OUTPUTS; j < @_INPUTS; ++j, ++k) {
[u]        if (@_is_within(u + j, @_largest[@_OUTPUTS + j])) state->last_u[j] = u[j];
[u]        else status |= @_BAD_INPUT;
[u]        s[k] = state->last_u[j];
[u point double]        s[k] -= @_u_point[j];
[u point float]        @_add_pair(s + k, carry + k, -@_u_point[j], -@_u_point_low[j]);
[u]    }
[angles]    for (int a = 0; a < @_ANGLES; ++a) {
[angles]        int k = @_ORDER + @_angle[a];
[angles]        if (!came[@_angle[a]]) continue;
[angles double]        double expected = @_dot(@_predictor[mode][a], s);
[angles double]        s[k] = expected + @_wrapped(s[k] - expected);
[angles float]        float expected = 0, fine = 0;
[angles float]        @_dot(@_predictor[mode][a], @_predictor_low[mode][a], s, carry,
[angles float]            &expected, &fine);
[angles float]        fine = @_add(&expected, fine);
[angles float]        @_add_pair(s + k, carry + k, -expected, -fine);
[angles float]        s[k] = @_wrapped(s[k], carry[k]), carry[k] = 0;
[angles float]        @_add_pair(s + k, carry + k, expected, fine);
[angles]    }

[float]    for (int j = 0; j < @_SIGNALS; ++j) e[j] = @_gap(mode, j, s, carry);
    for (int i = 0; i < @_ORDER + @_TARGETS; ++i) {
[double]        out[i] = 0;
[double !measured]        for (int j = 0; j < @_SIGNALS; ++j) out[i] += @_M[mode][i][j] * s[j];
[double measured]        @_evaluate(@_M[mode][i], weights, row);
[double measured]        for (int j = 0; j < @_SIGNALS; ++j) out[i] += row[j] * s[j];
[float]        float size = 0, plain_size = 0;
[float !measured]        float plain = @_row(@_M[mode][i], s, &plain_size);
[float !measured]        out[i] = @_row(@_F[mode][i], e, &size);
[float measured]        @_evaluate(@_M[mode][i], weights, row);
[float measured]        float plain = @_row(row, s, &plain_size);
[float measured]        @_evaluate(@_F[mode][i], weights, row);
[float measured]        out[i] = @_row(row, e, &size);
[float]        if (!(size <= 16 * plain_size)) out[i] = plain; /* the gaps are not small */
    }
[double]    for (int i = 0; i < @_ORDER; ++i) state->x[i] = out[i];
[float]    for (int i = 0; i < @_ORDER; ++i)
[float]        state->carry[i] = @_add(state->x + i, out[i] + carry[i]);

    for (int i = 0; i < @_ORDER; ++i) finite &= @_is_finite(state->x + i);
    for (int i = 0; i < @_TARGETS; ++i) finite &= @_is_finite(out + @_ORDER + i);
    if (!finite) {
        for (int i = 0; i < @_ORDER; ++i) state->x[i] = 0;
[float]        for (int i = 0; i < @_ORDER; ++i) state->carry[i] = 0;
        status |= @_RESTARTED;
    }
    for (int i = 0; i < @_TARGETS; ++i) {
        z[i] = finite ? out[@_ORDER + i] : 0;
[point double]        z[i] += @_z_point[i];
[point float]        float fine = 0;
[point float]        @_add_pair(z + i, &fine, @_z_point[i], @_z_point_low[i]);
    }
    return status;
}

#endif
"""

CODE = _CODE.replace("$polynomials\n", POLYNOMIALS)
