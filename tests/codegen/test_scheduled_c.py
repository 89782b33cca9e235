"""A scheduled filter as C, against a plain loop over its gains and against `run`."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support.c_program import output_of
from support.scheduled_filters import PATTERNS, SPEED, Known

import robustfilt as rf
from robustfilt.model._range import Scale
from robustfilt.model.filter._filter import n_links, with_guarantee
from robustfilt.model.filter._scheduled import from_terms

REALS = pytest.mark.parametrize(("real", "tolerance"), [("double", 1e-12), ("float", 5e-5)])
CLAMPED, TOO_FAST, BAD_PARAMETER = 16, 32, 64
MAIN = """
#include <stdio.h>
#include "f.h"
int main(void) {
    f_state state;
    %(real)s in[%(width)d], out[f_TARGETS + 1] = {0}, x0[f_ORDER];
    if (!fread(x0, sizeof x0, 1, stdin) || f_start(&state, x0)) return 2;
    while (fread(in, sizeof in, 1, stdin)) {
        int ages[] = {(int)in[0], (int)in[1]};
        const %(real)s *y = in + 2, *u = y + f_OUTPUTS, *parameters = u + %(inputs)d;
        (void)ages;
        out[f_TARGETS] = (%(real)s)f_step(&state, y, %(arguments)s parameters, out);
        fwrite(out, sizeof out, 1, stdout);
    }
    return 0;
}
"""


def in_c(folder, gains, real, y, ages, u, parameters, x0=None, **options):
    """The estimates and the status of each step."""
    steps, kind = len(y), {"float": "f4", "double": "f8"}[real]
    ages = np.zeros((steps, 1)) if ages is None else np.reshape(ages, (steps, -1))
    inputs = [u] if gains.n_inputs else []
    rows = np.column_stack([ages[:, [0, -1]], y, *inputs, *parameters.values()])
    arguments = ["", "ages[0],", "ages,"][n_links(gains)] + ("u," if inputs else "")
    sizes = {"width": rows.shape[1], "inputs": gains.n_inputs}
    data = np.append(np.zeros(gains.order) if x0 is None else x0, rows).astype(kind).tobytes()
    main = MAIN % {"real": real, "arguments": arguments, **sizes}
    output = output_of(folder, gains.to_c("f", real), main, data=data, **options)
    found = np.frombuffer(output, kind).reshape(steps, -1).astype(float)
    return found[:, :-1], found[:, -1].astype(int).tolist()


def affine(terms, name="v", ends=SPEED):
    return from_terms(terms, [len(terms)], {name: ends}, [Scale.of(*ends)])


def rms(signal):
    return np.sqrt(np.mean(signal[len(signal) // 2 :] ** 2, axis=0))


@REALS
@pytest.mark.parametrize(
    ("pattern", "sizes"), list(zip(PATTERNS, [(1,), (26,), (4, 3), (1, 5)], strict=True))
)
def test_the_c_code_evaluates_the_polynomial(tmp_path, pattern, sizes, real, tolerance):
    known = Known(pattern, sizes)
    gains = known.filter.around(x=[1, 2, 3], u=4, y=[5, 6], z=[7, 8])
    y, ages, u, paths = known.signals(220)
    flags = "gcc -std=c99 -O2 -Wdouble-promotion"
    raw = (y + np.array([5, 6]), ages, u + 4, paths, [2, 2, 2])
    z, status = in_c(tmp_path, gains, real, *raw, flags=flags)
    assert_allclose(z - [7, 8], known.loop(y, ages, u, paths, [1, 0, -1]), rtol=0, atol=tolerance)
    assert not any(status)


@REALS
@pytest.mark.parametrize("flags", ["gcc -std=c99", "g++ -x c++ -Ofast"])
def test_the_status_reports_each_fault_of_a_parameter(tmp_path, flags, real, tolerance):
    given, used, wanted = zip(
        (np.nan, 21.5, BAD_PARAMETER),
        (21.9, 21.9, 0),
        (35, 35, TOO_FAST),
        (35.01, 35, CLAMPED),
        (3e38, 35, CLAMPED),
        (34.6, 34.6, 0),
        (34.19, 34.19, TOO_FAST),
        (-np.inf, 34.19, BAD_PARAMETER),
        (-5, 8, CLAMPED | TOO_FAST),
        (8.4, 8.4, 0),
        strict=True,
    )
    known = Known()
    y, ages, u, _ = known.signals(len(given))
    z, status = in_c(tmp_path, known.filter, real, y, ages, u, {"v": given}, flags=flags)
    assert status == list(wanted)
    assert_allclose(z, known.loop(y, ages, u, {"v": used}), rtol=0, atol=tolerance)


def test_a_refused_age_leaves_the_last_parameters_as_they_were(tmp_path):
    signals = np.ones((3, 2)), [0, 7, 0], np.ones(3), {"v": [10, 30, 10.3]}
    assert in_c(tmp_path, Known().filter, "double", *signals)[1] == [0, -1, 0]


@pytest.mark.parametrize(("real", "tolerance"), [("double", 1e-12), ("float", 5e-7)])
@pytest.mark.parametrize("ends", [(1e-9, 1e7), (0.1, 0.3), (101_000.1, 101_400.7), (-3, 0)])
def test_the_coordinate_is_exact_and_a_sweep_at_the_rate_raises_no_flag(
    tmp_path, ends, real, tolerance
):
    (low, high), scale = ends, Scale.of(*ends)
    v = np.geomspace(low, high, 500) if scale.logarithmic else np.linspace(low, high, 500)
    moving = rf.Range(low, high, rate=np.diff(v).max(), measured=True)
    gains = affine([rf.Filter(0, 0, 0, J) for J in (0, 1)], ends=moving)
    z, status = in_c(tmp_path, gains, real, np.ones(500), None, None, {"v": v})
    v = v.astype("f4").astype(float) if real == "float" else v
    where = np.log(v / low) / np.log(high / low) if scale.logarithmic else (v - low) / (high - low)
    assert_allclose(z[:, 0], np.clip(2 * where - 1, -1, 1), rtol=0, atol=tolerance)
    assert not any(status)


def barometer():
    """An observer of a height and its rate at 1 kHz, which leans on either of two sensors."""
    A, C = np.array([[1, 1e-3], [0, 1]]), np.array([[1, 0], [1, 0]])
    gains = np.array([[[4e-4, 4e-4], [2e-4, 2e-4]], [[3e-4, -1e-4], [1e-4, -1e-4]]])
    gains = [*gains, 0.13 * gains[1], -0.07 * gains[0]]
    return affine(
        [
            rf.Filter((j == 0) * A - K @ C, K, (j == 0) * np.eye(2), dt=1e-3)
            for j, K in enumerate(gains)
        ]
    )


@pytest.mark.parametrize("flags", ["gcc -std=c99 -O1", "gcc -std=c99 -Ofast"])
def test_a_slow_observer_at_a_large_offset_is_as_good_in_float(tmp_path, flags):
    steps, gains, x0 = 100_000, barometer(), [101325, 0]
    y = (101325 + 3 * np.random.default_rng(0).standard_normal((steps, 2))).astype("f4")
    paths = {"v": 21.5 + 13.5 * np.sin(2.9e-4 * np.arange(steps))}
    z, status = in_c(tmp_path, gains, "float", y, None, None, paths, x0, flags=flags)
    exact = gains.run(y, x0=x0, parameters=paths).z
    assert rms(z - exact)[0] < 2**-7  # the spacing of floats there
    assert rms(z - exact)[1] < 1e-4 * rms(exact[:, 1])
    assert not any(status)


def test_the_comment_has_the_bound_and_the_ranges_and_a_name_stays_text(tmp_path):
    name = "*/ #error $v @ ??/\n[float] /* \\"
    gains = affine([rf.Filter(0.5, 1, 1, dt=0.1), rf.Filter(0.1, 1, 0, dt=0.1)], name)
    gains = with_guarantee(gains, rf.Guarantee("h2", 2, "scheduled", "RMS error ≤ 2", ()))
    comment = " ".join(gains.to_c("f").partition("#ifndef")[0].replace("\n *", " ").split())
    assert "RMS error ≤ 2" in comment
    assert "#error $v @" in comment
    assert "from 8 to 35. It changes by at most 0.4 in a step" in comment
    z, _ = in_c(tmp_path, gains, "float", [1, 1], None, None, {name: [35, 35]})
    assert_allclose(z, [[0], [2]], atol=1e-6)


def test_float_warns_of_a_part_of_the_range_that_it_cannot_hold():
    def oscillator(radius):
        return radius * np.array([[np.cos(1), np.sin(1)], [-np.sin(1), np.cos(1)]])

    terms = [rf.Filter(oscillator(0.75 - 1e-9), [[1], [0]], [[1, 0]])]
    terms.append(rf.Filter(oscillator(0.25), [[0], [0]], [[0, 0]]))
    with pytest.warns(rf.ModelWarning, match="float cannot hold the filter f at v = 35"):
        affine(terms).to_c("f", "float")


def test_a_range_that_float_cannot_hold_is_named():
    def header(low, high):
        moving = rf.Range(low, high, measured=True)
        return affine([rf.Filter(0.5, 1, 1)], ends=moving).to_c("f", "float")

    with pytest.warns(rf.ModelWarning, match="float cannot resolve v"):
        header(1e6, 1e6 + 1)
    with pytest.raises(rf.ModelError, match="range of v is too large or too small for float"):
        header(1, 1e40)
    with pytest.raises(rf.ModelError, match="too near 0 for float"):
        header(1e-40, 1)
