"""The papers' systems, each with its network and its printed results, and some physical plants."""

from ._example import Example
from ._he2007 import he2007
from ._li2020 import li2020
from ._motor import motor
from ._quarter_car import quarter_car
from ._safarinejadian import safarinejadian
from ._servo import servo
from ._sideslip import sideslip, sideslip_at_any_speed
from ._tower import tower
from ._wei2009 import wei2009
from ._zhang2004 import zhang2004

__all__ = [
    "Example",
    "he2007",
    "li2020",
    "motor",
    "quarter_car",
    "safarinejadian",
    "servo",
    "sideslip",
    "sideslip_at_any_speed",
    "tower",
    "wei2009",
    "zhang2004",
]
