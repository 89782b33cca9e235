"""What a bound is about: the uncertain plants, their network, and the size of the known input."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from robustfilt._util import Array
from robustfilt.model._range import Range, measured_among
from robustfilt.model.filter._filter import FixedGainFilter
from robustfilt.model.filter._known_input import as_inputs, join_filter, join_plant, split_filter
from robustfilt.model.mjls._lifting import history_layout, without_idle_noise
from robustfilt.model.mjls._relabel import moved_channel, moved_plant
from robustfilt.model.network._network import Network, bind
from robustfilt.model.plant._equations import as_deviations
from robustfilt.model.plant._plant import Plant, as_linear, is_linear
from robustfilt.model.plant._spectrum import Spectrum
from robustfilt.model.uncertainty._family import Family, at_largest_noise
from robustfilt.model.uncertainty._polytope import Polytope

MOST_CORNERS = 128
"""Of a box in which every corner is tried, whether a proof needs it or not."""


class Augmented(NamedTuple):
    """Plants and their network, with any known input joined to w and y."""

    plants: list[Plant]
    network: Network


@dataclass(frozen=True, eq=False)
class UncertainModel:
    polytope: Polytope
    """One known plant is a polytope with one vertex."""
    network: Network
    family: Family | None = None
    """With one, `polytope` holds its nominal plant, which has the sizes and terms of all."""
    channels: Family | None = None
    """With one, `network` is its nominal one, with every age that any member has."""
    input_sizes: Array | None = None
    """The size of each known input relative to w. None means that u is zero, or is cancelled."""
    spectra: tuple[Spectrum | None, ...] | None = None
    """For each known input that is not white. `input_sizes` is then not read for it."""
    delays: Mapping[int, int] | None = None
    """Where the terms and the ages that were written at each delay act."""
    noise_ranges: Mapping[str, tuple[float, float]] | None = None
    """The ranges that only size the noise. `family` has each fixed at its noisiest end."""
    whole_family: Family | None = None
    """With `noise_ranges`, the family as it was given. A file may lack it."""

    @property
    def plant(self) -> Plant:
        """The first vertex, which has the sizes and terms of all."""
        return self.polytope.vertices[0]

    @property
    def ranges(self) -> Mapping[str, tuple[float, float]]:
        """Every parameter of the plants and the channels, as the bound covers it."""
        return {**self.searched_ranges, **(self.noise_ranges or {})}

    @property
    def searched_ranges(self) -> Mapping[str, tuple[float, float]]:
        """The part of `ranges` that a search or a proof has to visit."""
        families = filter(None, (self.family, self.channels))
        return {name: ends for family in families for name, ends in family.ranges.items()}

    @property
    def moving(self) -> Mapping[str, Range]:
        """Those of `searched_ranges` that have a rate, or are measured."""
        return {} if self.family is None else self.family.moving

    @property
    def measured(self) -> Mapping[str, Range]:
        return measured_among(self.moving)

    @property
    def moves_sensors_in_flight(self) -> bool:
        """Whether C may change while a reading is on its way, where the arrival's C counts."""
        late = np.array([max(ages, default=0) > 0 for ages in self.network.ages_by_row])
        has_rate = any(one.rate for one in self.moving.values())
        return has_rate and bool((late & ~self.network.at_sensor).any())

    @property
    def observer_order(self) -> int:
        """The size of the lifted history, without any known input's own model."""
        actual = self.without_inputs().actual
        return history_layout(*actual, whole_states=self.moves_sensors_in_flight).size

    @property
    def varying(self) -> bool:
        return self.polytope.varying and len(self.polytope) > 1

    @cached_property
    def written(self) -> Augmented:
        """The vertices, with their terms as the user wrote them."""
        return self.augmented(list(self.polytope.vertices))

    @cached_property
    def actual(self) -> Augmented:
        """The vertices that the bound is about: `written`, with the terms moved by `delays`."""
        if not self.delays:
            return self.written
        plants = [moved_plant(plant, self.delays) for plant in self.polytope.vertices]
        channel = moved_channel(self.network.links[0].channel, self.delays)
        return self.augmented(plants, bind(channel, plants[0]))

    def augmented(
        self, plants: list[Plant], network: Network | None = None, *, keep_noise: bool = False
    ) -> Augmented:
        """Any plants of the set, with the known input as more of w and more rows of y.

        `keep_noise` keeps a multiplicative noise that is zero in just these plants.
        """
        network = network or self.network
        plants = [as_deviations(plant) for plant in plants]
        plants = plants if keep_noise else without_idle_noise(plants)
        if is_linear(plants[0]):
            plants = [as_linear(plant, "a design") for plant in plants]
        if self.input_sizes is not None:
            inputs = as_inputs(self.input_sizes, self.spectra, self.plant.dt)
            plants = [join_plant(plant, inputs) for plant in plants]
            network = network.widened(len(self.input_sizes))
        return Augmented(plants, network)

    def joined(self, gains: FixedGainFilter) -> FixedGainFilter:
        """The filter for the augmented plants, which reads u as more rows of y."""
        return gains if self.input_sizes is None else join_filter(gains, len(self.input_sizes))

    def split(self, gains: FixedGainFilter) -> FixedGainFilter:
        """The inverse of `joined`."""
        return gains if self.input_sizes is None else split_filter(gains, len(self.input_sizes))

    def at_largest_noise(self) -> UncertainModel:
        """The model with the same worst norms, which spends no dimension on the size of a noise."""
        if (given := self.family) is None or self.noise_ranges:
            return self
        face = at_largest_noise(given, keep=[*self.measured, *getattr(self.channels, "ranges", ())])
        fixed = {name: ends for name, ends in given.ranges.items() if ends != face.ranges[name]}
        return replace(self, family=face, noise_ranges=fixed, whole_family=given) if fixed else self

    def whole(self) -> UncertainModel:
        """The inverse of `at_largest_noise`, if the whole family is at hand."""
        if self.whole_family is None:
            return self
        return replace(self, family=self.whole_family, noise_ranges=None, whole_family=None)

    @property
    def has_few_corners(self) -> bool:
        """Whether every corner of the whole box can be tried."""
        return bool(2 ** sum(low < high for low, high in self.ranges.values()) <= MOST_CORNERS)

    def with_unit_inputs(self) -> UncertainModel:
        """The same states and rows, with each known input of size 1."""
        if self.input_sizes is None:
            return self
        spectra = self.spectra and tuple(one and Spectrum(1, one.bandwidth) for one in self.spectra)
        return replace(self, input_sizes=np.ones(len(self.input_sizes)), spectra=spectra)

    def without_inputs(self) -> UncertainModel:
        return self if self.input_sizes is None else replace(self, input_sizes=None, spectra=None)
