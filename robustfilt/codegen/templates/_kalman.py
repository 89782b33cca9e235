"""The C that runs a linear Kalman filter. It takes no square root, and so needs no library.

With v and its covariance as in `_ud.py`::

    x⁺ = F v + Bu u        y[j] = Y[slot][j] v + Du[j] u        z = Z v

F is (ORDER, WIDTH), Z is (TARGETS, WIDTH), and Y is (SLOTS, OUTPUTS, WIDTH), with a slot for each
age. They are constant tables, or with measured parameters a part of the state that each step fills
in. The field $M is the start of their names.
"""

from ._shared import tagged
from ._ud import with_shared_parts

_MATRICES = """\
    /* The matrices of the last step. */
    $real F[@_ORDER][@_WIDTH], Y[@_SLOTS][@_OUTPUTS][@_WIDTH], Z[@_TARGETS][@_WIDTH];
[float]    float F_low[@_ORDER][@_WIDTH], Y_low[@_SLOTS][@_OUTPUTS][@_WIDTH];
[float]    float Z_low[@_TARGETS][@_WIDTH];
[u]    $real Bu[@_ORDER][@_INPUTS];
[recover]    $real seen[@_SLOTS][@_OUTPUTS][@_STATES];
"""

_FOLLOW = """\
static inline void @_gather(const $real *values, const int *entries, $real *row)
{
    for (int a = 0; a < @_WIDTH; ++a) row[a] = values[entries[a]];
}

/* Set this step's matrices. Each of their entries is a constant, plus a series if it varies. */
[u]static inline void @_follow(@_state *state, const $real *input)
[!u]static inline void @_follow(@_state *state)
{
    $real weights[@_TERMS], values[@_ENTRIES] = {0};
[float]    float high[@_ENTRIES], low[@_ENTRIES];
    @_weights(state->parameters, weights);
    @_evaluate(@_series, weights, values);
[double]    for (int e = 0; e < @_ENTRIES; ++e) values[e] += @_constant[e];
[float]    for (int e = 0; e < @_ENTRIES; ++e) {
[float]        volatile float rest = @_constant_low[e] + values[e], whole = @_constant[e] + rest;
[float]        volatile float big = 4097 * whole, off = big - whole, top = big - off;
[float]        volatile float gap = @_constant[e] - top;
[float]        values[e] = whole, high[e] = top, low[e] = gap + rest;
[float]    }
    for (int a = 0; a < @_ORDER; ++a) {
[double]        @_gather(values, @_F_entry[a], state->F[a]);
[float]        @_gather(high, @_F_entry[a], state->F[a]);
[float]        @_gather(low, @_F_entry[a], state->F_low[a]);
[u]        for (int i = 0; i < @_INPUTS; ++i) state->Bu[a][i] = values[@_Bu_entry[a][i]];
    }
    for (int i = 0; i < @_TARGETS; ++i) {
[double]        @_gather(values, @_Z_entry[i], state->Z[i]);
[float]        @_gather(high, @_Z_entry[i], state->Z[i]);
[float]        @_gather(low, @_Z_entry[i], state->Z_low[i]);
    }
    for (int slot = 0; slot < @_SLOTS; ++slot)
        for (int j = 0; j < @_OUTPUTS; ++j) {
[double]            @_gather(values, @_Y_entry[slot][j], state->Y[slot][j]);
[float]            @_gather(high, @_Y_entry[slot][j], state->Y[slot][j]);
[float]            @_gather(low, @_Y_entry[slot][j], state->Y_low[slot][j]);
[recover]            for (int a = 0; a < @_STATES; ++a)
[recover]                state->seen[slot][j][a] = values[@_seen_entry[slot][j][a]];
        }
[u !Du]    (void)input;
[Du]    for (int j = 0; j < @_OUTPUTS; ++j) {
[Du]        for (int k = @_OLDEST; k > 0; --k) state->direct[k][j] = state->direct[k - 1][j];
[Du]        state->direct[0][j] = 0;
[Du]        for (int i = 0; i < @_INPUTS; ++i)
[Du]            state->direct[0][j] += values[@_Du_entry[j][i]] * input[i];
[Du]    }
}

"""

_TEMPLATE = """\

/* v = (the state with its history, this step's noise). Its covariance is U diag(d) U'. */
typedef struct {
$members
$matrices
} @_state;

/* The next state is F v + Bu u, z is Z v, and a reading is Y[slot] v. Each age has a slot. */
[split]/* An entry of those has 12 bits, and the rest of it is in the table that ends in _low. */
[measured]/* A table that ends in _entry has places in `constant`, and in each row of `series`. */
$tables

$shared
$series
$follow
$updates
/* Set z and its variance. It returns 0 if either has overflowed. */
static inline int @_estimate(@_state *state, $real *z)
{
    int finite = 1;
    for (int i = 0; i < @_TARGETS; ++i) {
[double]        z[i] = @_dot(${M}Z[i], state->x);
[double point]        z[i] += @_z_point[i];
[float]        float sum = 0, fine = 0;
[float]        @_dot(${M}Z[i], ${M}Z_low[i], state->x, state->carry, &sum, &fine);
[float point]        @_add_pair(&sum, &fine, @_z_point[i], @_z_point_low[i]);
[float]        z[i] = sum + fine;
        state->z_variance[i] = @_through(${M}Z[i], ${low_Z}state->U, state->d, state->work[0]);
        finite &= @_is_finite(z + i) && @_is_finite(state->z_variance + i);
    }
    return finite;
}

$gate
static inline int @_step($parameters)
{
    $real error[@_OUTPUTS] = {0}, sizes[@_WIDTH], shift[@_WIDTH], next[@_ORDER];
[u]    $real input[@_INPUTS];
    int slots[@_OUTPUTS], status = @_OK, finite;
$intake

    for (int j = 0; j < @_OUTPUTS; ++j) {
        if (slots[j] < 0) continue;
[double !point]        error[j] = y[j] - @_dot($row, state->x);
[double point]        error[j] = y[j] - @_y_point[j] - @_dot($row, state->x);
[float]        float sum = -y[j], fine = 0;
[float point]        @_add_pair(&sum, &fine, @_y_point[j], @_y_point_low[j]);
[float]        @_dot($row, $row_low, state->x, state->carry, &sum, &fine);
[float]        error[j] = -(sum + fine);
[float angles]        if (@_is_angle[j]) error[j] = -@_wrapped(sum, fine);
[past_u]        for (int i = 0; i < @_INPUTS; ++i)
[past_u]            error[j] -= @_Du[j][i] * state->u[@_age[slots[j]]][i];
[past_direct]        error[j] -= state->direct[@_age[slots[j]]][j];
[double angles]        if (@_is_angle[j]) error[j] = @_wrapped(error[j]);
[float angles Du]        if (@_is_angle[j]) error[j] = @_wrapped(error[j], 0);
    }
$update

    finite = @_estimate(state, z);
    for (int a = 0; a < @_ORDER; ++a) {
        next[a] = 0;
[u]        for (int i = 0; i < @_INPUTS; ++i) next[a] += ${M}Bu[a][i] * input[i];
[double]        next[a] += @_dot(${M}F[a], state->x);
[float]        float fine = 0;
[float]        @_dot(${M}F[a], ${M}F_low[a], state->x, state->carry, next + a, &fine);
[float]        shift[a] = @_add(next + a, fine);
    }
    for (int a = 0; a < @_WIDTH; ++a) {
        state->x[a] = a < @_ORDER ? next[a] : 0;
[float]        state->carry[a] = a < @_ORDER ? shift[a] : 0;
    }
    for (int a = 0; a < @_ORDER; ++a) finite &= @_is_finite(state->x + a);
    if (finite && @_predict(state)) return status;
    @_set_prior(state);
    @_estimate(state, z);
    return status | @_RESTARTED;
}

#endif
"""

CODE = with_shared_parts(
    _TEMPLATE.replace("$matrices\n", tagged("measured", _MATRICES)).replace(
        "$follow\n", tagged("measured", _FOLLOW)
    )
)
