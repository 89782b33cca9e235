"""Sweep p0, the share of readings that come at a channel's youngest age. The other ages keep their
shares, and the rest is lost. By default this is He, Wang and Zhou's Figure 4."""

from __future__ import annotations

from typing import Any

import numpy as np
import sweeps

import robustfilt as rf


def point(request: dict[str, Any], is_paper: bool, method: str, p0: float) -> dict[str, float]:
    def change(channel: rf.Channel) -> rf.Channel:
        shares = {age: p for age, p in channel.probabilities.items() if age != rf.LOST}
        return sweeps.with_shares(channel, shares | {min(shares): p0})

    channel = rf.Channel({0: 0, 1: 0.1, 2: 0.1}) if is_paper else request["channel"]
    return sweeps.bound(method, **request | {"channel": sweeps.each_channel(channel, change)})


def main() -> None:
    parser = sweeps.parser_for(__doc__)
    parser.add_argument("--p0", type=float, nargs="+", help="by default 0, 0.1, ..., 0.8")
    options = parser.parse_args()
    sweeps.run(point, {"p0": options.p0 or np.arange(9) / 10}, list(sweeps.PAPER), options)


if __name__ == "__main__":
    main()
