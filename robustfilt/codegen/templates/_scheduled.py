"""The C that evaluates a scheduled filter's polynomials. `_shared.py` explains the notation."""

from ._shared import tagged

POLYNOMIALS = tagged(
    "measured",
    """\
[logarithm]/* log(x) = 2 atanh((x - 1) / (x + 1)), by its series once x is near 1. */
[logarithm]static inline $real @_log($real x)
[logarithm]{
[logarithm]    int octaves = 0;
[logarithm]    for (; 2 * x > 3 && octaves < 1100; ++octaves) x /= 2;
[logarithm]    for (; 4 * x < 3 && octaves > -1100; --octaves) x *= 2;
[logarithm]    $real t = (x - 1) / (x + 1), sum = 0;
[logarithm double]    for (int k = 23; k > 0; k -= 2) sum = sum * t * t + 2 / (double)k;
[logarithm double]    return octaves * 0.6931471805599453 + t * sum;
[logarithm float]    for (int k = 9; k > 0; k -= 2) sum = sum * t * t + 2 / (float)k;
[logarithm float]    return (float)octaves * 0.69314718f + t * sum;
[logarithm]}
[logarithm]
/* The weight of each term: a product of Chebyshev polynomials, one in each parameter's coordinate
 * on [-1, 1]. The last parameter's degree runs fastest. */
static inline void @_weights(const $real *values, $real *weights)
{
    weights[0] = 1;
    for (int p = @_PARAMETERS - 1, filled = 1; p >= 0; filled *= @_degree[p--] + 1) {
        volatile $real distance = values[p] - @_origin[p];
[logarithm]        if (@_logarithmic[p]) distance = @_log(values[p] / @_origin[p]);
        $real c = @_slope[p] * distance + @_offset[p];
        c = c < -1 ? -1 : c > 1 ? 1 : c;
        for (int t = filled; t < filled * (@_degree[p] + 1) && t < @_TERMS; ++t) {
            weights[t] = c * weights[t - filled];
            if (t >= 2 * filled) weights[t] = 2 * weights[t] - weights[t - 2 * filled];
        }
    }
}

/* One row of the gains. The small terms, of high degree, are added first. */
static inline void @_evaluate(const $real (*terms)[@_SIGNALS], const $real *weights, $real *row)
{
    for (int j = 0; j < @_SIGNALS; ++j) {
        row[j] = 0;
        for (int t = @_TERMS - 1; t >= 0; --t) row[j] += weights[t] * terms[t][j];
    }
}

""",
)
