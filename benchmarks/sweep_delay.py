"""Sweep the delay. By default this is He, Wang and Zhou's Figure 5, where both of their delays are
d. For any other system, the late ages shift together so that the first is d; if no reading is late,
all of them get the age d."""

from __future__ import annotations

from typing import Any

import sweeps

import robustfilt as rf


def shifted(request: dict[str, Any], d: int) -> dict[str, Any]:
    channels = sweeps.each_channel(request["channel"], lambda channel: channel)
    ages = [a for c in (channels if isinstance(channels, list) else [channels]) for a in c.ages]
    first = min((age for age in ages if age > 0), default=0)

    def moved(age: Any) -> Any:
        return age if age == "other" or age < first else age + d - first

    def by_age(terms: Any) -> Any:
        return (
            {moved(age): term for age, term in terms.items()} if hasattr(terms, "keys") else terms
        )

    def channel_at(channel: rf.Channel) -> rf.Channel:
        link = {"rows": channel.rows, "noise_at": channel.noise_at}
        if channel.transition is None:
            return rf.Channel(by_age(channel.probabilities), **link)
        return rf.Channel.markov([moved(age) for age in channel.ages], channel.transition, **link)

    plant = request["plant"]
    polytope = plant if isinstance(plant, rf.Polytope) else rf.Polytope([plant])
    vertices = [
        p.replace(C=by_age(p.C), sensor_sectors=by_age(p.sensor_sectors)) for p in polytope.vertices
    ]
    plant = rf.Polytope(vertices, varying=polytope.varying)
    return request | {"plant": plant, "channel": sweeps.each_channel(channels, channel_at)}


def point(request: dict[str, Any], is_paper: bool, method: str, delay: int) -> dict[str, float]:
    if not is_paper:
        return sweeps.bound(method, **shifted(request, delay))
    if method in sweeps.PAPER:
        return sweeps.bound(method, **request, delays={1: delay, 2: delay})
    example = rf.examples.he2007(delays=(delay, delay))
    return sweeps.bound(method, **request | {"plant": example.plant, "channel": example.channel})


def main() -> None:
    parser = sweeps.parser_for(__doc__)
    parser.add_argument(
        "--delays", type=int, nargs="+", default=range(1, 11), help="by default 1 to 10"
    )
    options = parser.parse_args()
    if min(options.delays) < 1:
        parser.error("a delay must be 1 or more")
    sweeps.run(point, {"delay": options.delays}, ["he2007", "he2007-3"], options)


if __name__ == "__main__":
    main()
