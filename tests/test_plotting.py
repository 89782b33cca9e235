import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import HE, NETWORKS, random_filter, random_plant, with_norm

import robustfilt as rf
from robustfilt import plotting

NAME = r"_cost $\nonsense{$"


@pytest.fixture
def ax():
    figure, ax = plt.subplots()
    yield ax
    figure.canvas.draw()  # which fails if a name was read as mathematics
    assert ax.get_xlabel()
    assert ax.get_ylabel()
    plt.close(figure)


def test_error_gain_peaks_at_the_norm_on_a_perfect_network():
    rng = np.random.default_rng(0)
    plant = random_plant(rng, n=3, targets=2)
    gains = random_filter(rng, plant)
    peak = rf.error_gain(plant, None, gains, np.linspace(0, np.pi, 1000)).max()
    assert peak == pytest.approx(rf.hinf_norm(plant, None, gains), rel=1e-4)


@pytest.mark.parametrize("network", ["lossy", "markov"])
def test_error_gain_is_the_simulated_response_to_a_sinusoid(network):
    rng, channel = np.random.default_rng(1), NETWORKS[network]
    plant = random_plant(rng, noises=1).replace(
        multiplicative=rf.Multiplicative(with_norm(rng, 2, 0.4))
    )
    gains = random_filter(rng, plant, ages=channel.ages)
    w = np.sqrt(2) * np.sin(0.7 * np.arange(400))
    simulated = rf.compare(plant, channel, {0: gains}, steps=400, runs=500, seed=0, w=w, burn_in=40)
    assert rf.error_gain(plant, channel, gains, 0.7)[0] == pytest.approx(
        simulated.rmse[0], rel=0.01
    )


def test_estimates_are_drawn_with_each_outage_shaded(ax):
    run = rf.simulate(HE.nominal, HE.channel, steps=6, seed=0, ages=[0, -1, -1, 1, -1, 0])
    estimate = HE.filter.run(run.y)
    assert plotting.plot_estimates(run, {NAME: estimate}, ax=ax) is ax
    np.testing.assert_array_equal(
        [line.get_ydata() for line in ax.lines], [run.z[:, 0], estimate.z[:, 0]]
    )
    assert [(patch.get_x(), patch.get_width()) for patch in ax.patches] == [(0.5, 2), (3.5, 1)]
    assert len(ax.get_legend().texts) == 3
    with pytest.raises(rf.ModelError, match="shape"):
        plotting.plot_estimates(run, estimate, signal="x", ax=ax)


def test_the_attenuation_ends_at_the_ratio_of_energies(ax):
    run = rf.simulate(HE.nominal, HE.channel, steps=30, runs=4, seed=0)
    estimate = HE.filter.run(run.y)
    plotting.plot_attenuation(run, estimate, 3.2, ax=ax)
    ratio = np.linalg.norm(run.z - estimate.z) / np.linalg.norm(run.w)
    assert [line.get_ydata()[-1] for line in ax.lines] == pytest.approx([ratio, 3.2])


def test_the_gain_over_a_polytope_stays_under_its_gamma(ax):
    design = rf.design_hinf(HE.plant, HE.channel)
    plotting.plot_error_gain(HE.plant, HE.channel, {NAME: design}, ax=ax)
    curve, bound = (max(line.get_ydata()) for line in ax.lines)
    assert 0.95 * bound < curve <= bound == design.gamma


def test_a_comparison_draws_its_errors_and_escapes_its_names(ax):
    found = rf.compare(
        HE.nominal, HE.channel, {NAME: HE.filter, "<b>": HE.filter}, steps=9, runs=9, seed=0
    )
    found.plot(ax=ax)
    assert [bar.get_width() for bar in ax.patches] == list(found.rmse.values())
    assert "<b>" not in found._repr_html_()


def test_a_sweep_is_drawn_as_lines_or_a_map(ax):
    table = rf.sweep(lambda a, b: a / b, {"a": [1, 2], "b": [0, 1, 4]})
    table.plot(x="b", ax=ax)
    expected = [[np.nan, 1, 0.25], [np.nan, 2, 0.5]]
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines], expected)
    table.plot(x="b", kind="map", ax=ax)
    np.testing.assert_array_equal(ax.images[0].get_array().filled(np.nan), expected)
