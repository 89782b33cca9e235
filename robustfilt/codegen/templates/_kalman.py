"""The C that runs a linear Kalman filter. It takes no square root, and so needs no library.

With v and its covariance as in `_ud.py`::

    x⁺ = F v + Bu u        y[j] = Y[slot][j] v + Du[j] u        z = Z v

F is (ORDER, WIDTH), Z is (TARGETS, WIDTH), and Y is (SLOTS, OUTPUTS, WIDTH), with a slot for each
age.
"""

from ._ud import with_shared_parts

CODE = with_shared_parts("""\

/* v = (the state with its history, this step's noise). Its covariance is U diag(d) U'. */
typedef struct {
$members
} @_state;

/* The next state is F v + Bu u, z is Z v, and a reading is Y[slot] v. Each age has a slot. */
[float]/* An entry of those has 12 bits, and the rest of it is in the table that ends in _low. */
$tables

$shared
$updates
/* Set z and its variance. It returns 0 if either has overflowed. */
static inline int @_estimate(@_state *state, $real *z)
{
    int finite = 1;
    for (int i = 0; i < @_TARGETS; ++i) {
[double]        z[i] = @_dot(@_Z[i], state->x);
[double point]        z[i] += @_z_point[i];
[float]        float sum = 0, fine = 0;
[float]        @_dot(@_Z[i], @_Z_low[i], state->x, state->carry, &sum, &fine);
[float point]        @_add_pair(&sum, &fine, @_z_point[i], @_z_point_low[i]);
[float]        z[i] = sum + fine;
        state->z_variance[i] = @_through(@_Z[i], ${low_Z}state->U, state->d, state->work[0]);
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
[double !point]        error[j] = y[j] - @_dot(@_Y[slots[j]][j], state->x);
[double point]        error[j] = y[j] - @_y_point[j] - @_dot(@_Y[slots[j]][j], state->x);
[float]        float sum = -y[j], fine = 0;
[float point]        @_add_pair(&sum, &fine, @_y_point[j], @_y_point_low[j]);
[float]        @_dot(@_Y[slots[j]][j], @_Y_low[slots[j]][j], state->x, state->carry, &sum, &fine);
[float]        error[j] = -(sum + fine);
[float angles]        if (@_is_angle[j]) error[j] = -@_wrapped(sum, fine);
[Du]        for (int i = 0; i < @_INPUTS; ++i)
[Du]            error[j] -= @_Du[j][i] * state->u[@_age[slots[j]]][i];
[double angles]        if (@_is_angle[j]) error[j] = @_wrapped(error[j]);
[float angles Du]        if (@_is_angle[j]) error[j] = @_wrapped(error[j], 0);
    }
$update

    finite = @_estimate(state, z);
    for (int a = 0; a < @_ORDER; ++a) {
        next[a] = 0;
[u]        for (int i = 0; i < @_INPUTS; ++i) next[a] += @_Bu[a][i] * input[i];
[double]        next[a] += @_dot(@_F[a], state->x);
[float]        float fine = 0;
[float]        @_dot(@_F[a], @_F_low[a], state->x, state->carry, next + a, &fine);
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
""")
