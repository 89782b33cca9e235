"""The C that runs an extended Kalman filter, as estimators/kernels/_extended.py does in Python.

Each step fills in the F and Y of `_ud.py`, from the plant's functions. v ends with a noise for
each state of the plant, and then one for each sensor. In float, the functions are evaluated at the
nearest float, and their slopes account for the `carry`.
"""

from ._flow import FLOW, TYPES
from ._shared import tagged
from ._ud import with_shared_parts

_TABLE = """\
[table]/* A table at a, or its slope there. Its n points are followed by its n values. */
[table]static inline $real @_table($real a, const $real *points, int n, int wants_slope)
[table]{
[table]    int i = 0, j = n - 1;
[table]    while (j - i > 1) {
[table]        int middle = i + (j - i) / 2;
[table]        if (a >= points[middle]) i = middle;
[table]        else j = middle;
[table]    }
[table]    if (a < points[i] || a > points[j] || points[i] == points[j])
[table]        return wants_slope ? 0 : points[n + (a < points[i] ? i : j)];
[table]    $real slope = (points[n + j] - points[n + i]) / (points[j] - points[i]);
[table]    return wants_slope ? slope : points[n + i] + slope * (a - points[i]);
[table]}
[table]
"""

_FOLLOW = """\
/* Set this step's noises, and the u of the plant's functions. Earlier steps start as the first. */
[u]static inline void @_follow(@_state *state, const $real *input)
[!u]static inline void @_follow(@_state *state)
{
    $real weights[@_TERMS], values[@_ENTRIES] = {0};
    @_weights(state->parameters, weights);
    @_evaluate(@_series, weights, values);
[double]    for (int e = 0; e < @_ENTRIES; ++e) values[e] += @_constant[e];
[float]    for (int e = 0; e < @_ENTRIES; ++e) values[e] += @_constant[e] + @_constant_low[e];
    for (int k = @_OLDEST; k >= 0; --k) {
        int is_past = k > 0 && !state->is_first;
        for (int i = 0; i < @_KNOWN; ++i) state->known[k][i] = is_past ? state->known[k - 1][i] : 0;
        for (int p = 0; p < @_PARAMETERS && !is_past; ++p)
            state->known[k][@_KNOWN - @_PARAMETERS + p] = weights[@_coordinate_term[p]];
        for (int j = 0; j < @_OUTPUTS; ++j)
            state->noise[k][j] = is_past ? state->noise[k - 1][j] : values[@_noise_entry[j]];
    }
[u]    for (int i = 0; i < @_INPUTS; ++i) state->known[0][i] = input[i];
    for (int a = 0; a < @_STATES; ++a)
        for (int b = 0; b < @_STATES; ++b) {
            state->flow.W[a][b] = 0;
            for (int c = 0; c < @_NOISES; ++c)
                state->flow.W[a][b] += values[@_Bw_entry[a][c]] * values[@_Bw_entry[b][c]];
        }
}

"""

_TEMPLATE = """\

#include <math.h>

$types
/* v = (the state with its history, this step's noise). Its covariance is U diag(d) U'. */
typedef struct {
$members
[early]    int steps; /* that have been taken, up to @_OLDEST */
    /* Near the estimate, the next state changes by F v, and a reading by Y v. */
    $real F[@_ORDER][@_WIDTH], Y[@_OUTPUTS][@_WIDTH], own[@_OUTPUTS];
[recover]    $real seen[@_OUTPUTS][@_STATES];
[measured]    /* So many steps ago: u with the parameters' coordinates, and the sensors' noise. */
[measured]    $real known[@_OLDEST + 1][@_KNOWN], noise[@_OLDEST + 1][@_OUTPUTS];
    @_flow flow;
} @_state;

$tables

$shared
$table
/* The plant's functions. Each sets its values, and their slopes along x. */
$functions
$flow
$series
$follow
$updates
/* Set z and its variance. It returns 0 if either is not finite, and then makes both 0. */
static inline int @_estimate(@_state *state, const $real *u, $real *z)
{
    $real slope[@_TARGETS][@_STATES], *row = state->work[1];
    int finite = 1;
    @_target(state->x, u, z, slope);
    for (int i = 0; i < @_TARGETS; ++i) {
        for (int a = 0; a < @_WIDTH; ++a) row[a] = a < @_STATES ? slope[i][a] : 0;
[float]        for (int a = 0; a < @_STATES; ++a) z[i] += row[a] * state->carry[a];
        state->z_variance[i] = @_through(row, state->U, state->d, state->work[0]);
        if (@_is_finite(z + i) && @_is_finite(state->z_variance + i)) continue;
        z[i] = state->z_variance[i] = 0;
        finite = 0;
    }
    return finite;
}

/* Set the error and the row of Y for each reading, whose slot is its age. It returns 0 if a sensor
 * is not finite. Before the first step the state is 0, and a reading of that may be left out. */
static inline int @_linearise(@_state *state, const $real *y, int *slots, $real *error)
{
    $real value[@_OUTPUTS], slope[@_OUTPUTS][@_STATES];
    for (int j = 0, known = -1; j < @_OUTPUTS; ++j) {
        int age = slots[j], first = age * @_STATES, is_early = 0;
        if (age < 0) continue;
[early]        is_early = age > state->steps;
        if (age != known) @_sensors(state->x + first, $past_input, value, slope);
        known = age;
        int finite = @_is_finite(value + j);
        for (int a = 0; a < @_WIDTH; ++a) state->Y[j][a] = 0;
        for (int a = 0; a < @_STATES; ++a) {
            state->Y[j][first + a] = slope[j][a];
            finite &= @_is_finite(slope[j] + a);
        }
        if (!finite && !is_early) return 0;
        if (!finite) slots[j] = -1;
        $real noise = is_early && @_is_silent[j] ? 0 : $sensor_noise;
        state->Y[j][@_ORDER + @_STATES + j] = noise, state->own[j] = noise * noise;
[double]        error[j] = y[j] - value[j];
[double angles]        if (@_is_angle[j]) error[j] = @_wrapped(error[j]);
[float]        float sum = y[j], fine = @_add(&sum, -value[j]);
[float]        for (int a = 0; a < @_STATES; ++a) fine -= slope[j][a] * state->carry[first + a];
[float]        error[j] = sum + fine;
[float angles]        if (@_is_angle[j]) error[j] = @_wrapped(sum, fine);
[recover]        for (int a = 0; a < @_STATES; ++a) {
[recover]            state->seen[j][a] = 0;
[recover]            for (int b = 0; b < @_STATES; ++b)
[recover]                state->seen[j][a] += slope[j][b] * @_T[first + b][a];
[recover]        }
    }
    return 1;
}

/* Predict the mean, and set F. It returns 0 if either is not finite. */
static inline int @_move(@_state *state, const $real *u)
{
    @_flow *flow = &state->flow;
[float]    float fine[@_STATES];
    for (int a = 0; a < @_STATES; ++a) flow->x[a] = state->x[a];
    int finite = @_advance(flow, u);
    if (!finite) return 0;
[float]    for (int a = 0; a < @_STATES; ++a) {
[float]        flow->x[a] = @_is_increment[a] ? state->x[a] : 0;
[float]        fine[a] = @_add(flow->x + a, flow->moved[a]);
[float]        for (int b = 0; b < @_STATES; ++b) fine[a] += flow->Phi[a][b] * state->carry[b];
[float]        fine[a] = @_add(flow->x + a, fine[a]);
[float]    }
    for (int a = @_WIDTH - 1; a >= 0; --a) {
        state->x[a] = a >= @_ORDER ? 0 : a < @_STATES ? flow->x[a] : state->x[a - @_STATES];
[float]        if (a >= @_ORDER) state->carry[a] = 0;
[float]        else state->carry[a] = a < @_STATES ? fine[a] : state->carry[a - @_STATES];
        finite &= @_is_finite(state->x + a);
    }
    for (int a = 0; a < @_ORDER; ++a)
        for (int b = 0; b < @_WIDTH; ++b) {
            state->F[a][b] = a < @_STATES && b < @_STATES ? flow->Phi[a][b] : 0;
            if (b == a - @_STATES) state->F[a][b] = 1;
            finite &= @_is_finite(state->F[a] + b);
        }
    @_noise_root(flow->Q, state->F);
    return finite;
}

$gate
static inline int @_step($parameters)
{
    $real error[@_OUTPUTS] = {0}, sizes[@_WIDTH], shift[@_WIDTH];
[u]    $real input[@_INPUTS];
[!u !measured]    const $real *input = 0;
    int slots[@_OUTPUTS], status = @_OK, finite;
$intake

    finite = @_linearise(state, y, slots, error);
    for (int j = 0; j < @_OUTPUTS && !finite; ++j) slots[j] = -1;
$update
[early]    if (state->steps < @_OLDEST) ++state->steps;

    if (finite && @_estimate(state, $input, z) && @_move(state, $input) && @_predict(state))
        return status;
    @_set_prior(state);
[early]    state->steps = 0;
    @_estimate(state, $input, z);
    return status | @_RESTARTED;
}

#endif
"""

CODE = with_shared_parts(
    _TEMPLATE.replace("$types\n", TYPES)
    .replace("$table\n", _TABLE)
    .replace("$flow\n", FLOW)
    .replace("$follow\n", tagged("measured", _FOLLOW))
)
