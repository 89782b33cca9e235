"""The C that every header has: its opening, and the helpers that it calls.

In a template, @ stands for the header's name. A line that starts with tags in brackets is kept only
if the header has them all; a tag after "!" is one that it must lack.

In float, a large number is held as a pair, whose second float is what the first is too coarse for.
The exact sums and products are those of Dekker, "A floating-point technique for extending the
available precision", 1971.
"""

OPENING = """\
$comment
#ifndef ROBUSTFILT_@_H
#define ROBUSTFILT_@_H

[double]/* In 32 bits this code is wrong at a large offset. The float header is made for them. */
[double]#if defined(__DBL_MANT_DIG__) && __DBL_MANT_DIG__ < 53
[double]#error "double is too short here. Export @ as float: to_c(name, 'float'), or --float."
[double]#endif
[double]typedef char @_needs_a_64_bit_double__export_it_as_float[
[double]    sizeof(double) > sizeof(float) ? 1 : -1];
[double]typedef char @_needs_64_bit_constants__export_it_as_float[
[double]    sizeof 1.0 > sizeof(float) ? 1 : -1]; /* or leave out -fsingle-precision-constant */
[double]
enum {
$sizes
};

/* What the functions return. A positive status is a sum of these flags: the step was taken, and z
 * holds an estimate, so do not repeat it. A bad value is one that is not finite, or so large that
 * the state could overflow. */
enum {
    @_OK = 0,
    @_BAD_AGE = -1, /* the step cannot use this age. Nothing has changed, and z is not set */
    @_BAD_READING = 1, /* a bad entry of y was taken as a NaN, which marks a loss */
    @_BAD_INPUT = 2, /* a bad entry of u was replaced by its last good value */
    @_RESTARTED = 4, /* the state overflowed, and is again that of @_init */
    @_BAD_START = 8 /* x0 has a bad entry, so the state is that of @_init */
};
[measured]
[measured]/* More flags, for the parameters. No bound covers a step that has one. */
[measured]enum {
[measured]    @_CLAMPED = 16, /* a parameter was outside its range, and the nearer end was used */
[measured]    @_TOO_FAST = 32, /* a parameter changed faster than its rate, and was used as it is */
[measured]    @_BAD_PARAMETER = 64 /* a parameter was not finite, and its last value was used */
[measured]};
"""

FUNCTIONS = """\
/* It reads the bits, since -ffast-math assumes that every number is finite. Together, 1 and 2 have
 * every bit of the exponent, whatever the width and the order of the bytes. */
static inline int @_is_finite(const $real *value)
{
    static const $real marks[] = {1, 2};
    const unsigned char *one = (const unsigned char *)marks, *two = one + sizeof *value;
    const volatile unsigned char *bits = (const volatile unsigned char *)value;
    for (unsigned i = 0; i < sizeof *value; ++i)
        if (~bits[i] & (one[i] | two[i])) return 1;
    return 0;
}

/* Together, 1 and -2 have every bit but those of the fraction. */
static inline int @_is_nan(const $real *value)
{
    static const $real marks[] = {1, -2};
    const unsigned char *one = (const unsigned char *)marks, *minus_two = one + sizeof *value;
    const volatile unsigned char *bits = (const volatile unsigned char *)value;
    for (unsigned i = 0; i < sizeof *value; ++i)
        if (bits[i] & ~(one[i] | minus_two[i])) return !@_is_finite(value);
    return 0;
}

static inline int @_is_within(const $real *value, $real limit)
{
    return @_is_finite(value) && -limit <= *value && *value <= limit;
}

[measured]/* `held` has the last step's values, unless this is the first, and gets the new ones. */
[measured]static inline int @_take_parameters($real *held, const $real *parameters, int is_first)
[measured]{
[measured]    int status = @_OK;
[measured]    for (int p = 0; p < @_PARAMETERS; ++p) {
[measured]        if (is_first) held[p] = @_lowest[p] / 2 + @_highest[p] / 2;
[measured]        if (!@_is_finite(parameters + p)) {
[measured]            status |= @_BAD_PARAMETER;
[measured]            continue;
[measured]        }
[measured]        $real value = parameters[p];
[measured]        if (value < @_lowest[p]) value = @_lowest[p];
[measured]        if (value > @_highest[p]) value = @_highest[p];
[measured]        $real beyond = parameters[p] - value, change = value - held[p];
[measured]        if (!@_is_within(&beyond, @_slack[p])) status |= @_CLAMPED;
[measured]        if (!is_first && !@_is_within(&change, @_max_change[p])) status |= @_TOO_FAST;
[measured]        held[p] = value;
[measured]    }
[measured]    return status;
[measured]}
[measured]
[float]/* Add to *sum, and return what rounding took. volatile keeps that under -ffast-math. */
[float]static inline float @_add(float *sum, float term)
[float]{
[float]    volatile float a = *sum, b = term, total = a + b, of_b = total - a, of_a = total - of_b;
[float]    volatile float lost_a = a - of_a, lost_b = b - of_b;
[float]    *sum = total;
[float]    return lost_a + lost_b;
[float]}
[float]
[float pairs]/* Add term + low to *sum + *fine. *sum is then the float nearest to the total. */
[float pairs]static inline void @_add_pair(float *sum, float *fine, float term, float low)
[float pairs]{
[float pairs]    float rest = @_add(sum, term) + (*fine + low);
[float pairs]    *fine = @_add(sum, rest);
[float pairs]}
[float pairs]
[float dot]/* Add row . x to *sum + *fine. The high 12 bits of both factors multiply exactly. */
[float dot]static inline void @_dot(const float *row, const float *low, const float *x,
[float dot]    const float *carry, float *sum, float *fine)
[float dot]{
[float dot]    for (int a = 0; a < $width; ++a) {
[float dot]        if (row[a] == 0) continue;
[float dot]        volatile float big = 4097 * x[a], off = big - x[a], high = big - off;
[float dot]        volatile float rest = x[a] - high;
[float dot]        *fine += @_add(sum, row[a] * high)
[float dot]            + (row[a] * (rest + carry[a]) + low[a] * x[a]);
[float dot]    }
[float dot]}
[double dot]static inline double @_dot(const double *row, const double *x)
[double dot]{
[double dot]    double sum = 0;
[double dot]    for (int a = 0; a < $width; ++a) sum += row[a] * x[a];
[double dot]    return sum;
[double dot]}
[dot]
[angles]/* The nearest whole number of turns. A sum with `shift` has no bits for a fraction. */
[angles]static inline $real @_turns($real angle)
[angles]{
[angles double]    double shift = angle < 0 ? -4503599627370496.0 : 4503599627370496.0;
[angles double]    volatile double turns = angle / 6.283185307179586, shifted = turns + shift;
[angles float]    float shift = angle < 0 ? -8388608.0f : 8388608.0f;
[angles float]    volatile float turns = angle / 6.2831855f, shifted = turns + shift;
[angles]    volatile $real whole = shifted - shift;
[angles]    return whole;
[angles]}
[angles]
[angles double]/* The same angle, from -pi to pi. Only a huge one needs a second pass. */
[angles double]static inline double @_wrapped(double angle)
[angles double]{
[angles double]    for (int pass = 0; pass < 24; ++pass) {
[angles double]        double turns = @_turns(angle);
[angles double]        if (turns == 0) break;
[angles double]        angle -= 6.283185307179586 * turns;
[angles double]    }
[angles double]    return angle;
[angles double]}
[angles float]/* angle + fine, from -pi to pi. 2 pi is in three parts, two of 12 bits.
[angles float] * Later passes take the turns that one float is too coarse to count. */
[angles float]static inline float @_wrapped(float angle, float fine)
[angles float]{
[angles float]    for (int pass = 0; pass < 8; ++pass) {
[angles float]        float turns = @_turns(angle + fine);
[angles float]        if (turns == 0) break;
[angles float]        volatile float big = 4097 * turns, off = big - turns, high = big - off;
[angles float]        volatile float low = turns - high;
[angles float]        @_add_pair(&angle, &fine, -6.283203125f * high, 0);
[angles float]        @_add_pair(&angle, &fine, -6.283203125f * low, 0);
[angles float]        @_add_pair(&angle, &fine, 1.7814338e-05f * high, 1.7814338e-05f * low);
[angles float]        @_add_pair(&angle, &fine, 3.4822063e-09f * turns, 0);
[angles float]    }
[angles float]    return angle + fine;
[angles float]}
[angles]
"""


def tagged(tag: str, template: str) -> str:
    """A part of a template, with one more tag on every line."""
    lines = template.splitlines(keepends=True)
    return "".join(f"[{tag} {s[1:]}" if s.startswith("[") else f"[{tag}]{s}" for s in lines)
