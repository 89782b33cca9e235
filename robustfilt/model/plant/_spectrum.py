"""A signal of known size and bandwidth."""

import math
import sys
from dataclasses import dataclass
from types import FrameType
from typing import Any

from robustfilt._util import check, warn


@dataclass(frozen=True)
class Spectrum:
    """A random signal that changes slowly: white noise v through a first-order low-pass filter.

    ::

        u[k] = a u[k−1] + √(1 − a²)·rms·v[k],        a = exp(−2π·bandwidth·dt)

    Parameters
    ----------
    rms : float
        Its root mean square, in its own units.
    bandwidth : float
        In Hz, or in cycles per step for a plant that has no ``dt``. One above the Nyquist
        frequency gives a warning when it is first used.
    """

    rms: float
    bandwidth: float
    _has_warned = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "rms", check.positive("a spectrum's rms", self.rms, or_zero=True))
        bandwidth = check.positive("a spectrum's bandwidth", self.bandwidth)
        object.__setattr__(self, "bandwidth", bandwidth)


_CHECKED = "__bandwidth_checked__"


def _present_call() -> dict[str, Any]:
    """The locals of the outermost call into the package, which last as long as that call."""
    frame: FrameType | None = sys._getframe()
    outermost = sys._getframe()
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith("robustfilt."):
            outermost = frame
        frame = frame.f_back
    return outermost.f_locals


def allow_any_bandwidth() -> None:
    """Give no warning of a bandwidth until the user's present call returns."""
    _present_call()[_CHECKED] = True


def _warn_if_above_nyquist(spectrum: Spectrum, dt: float | None) -> None:
    """Once for each spectrum, and once in a call, since a family makes one for each member."""
    nyquist, given = 0.5 / (dt or 1.0), spectrum.bandwidth
    if given <= nyquist * (1 + 1e-9) or spectrum._has_warned:
        return
    object.__setattr__(spectrum, "_has_warned", True)
    if _CHECKED in _present_call():
        return
    allow_any_bandwidth()
    if dt:
        unit, plant = "Hz", f"dt = {dt:g}"
        remedy = f"If {given:g} is in rad/s, divide it by 2π, which gives {given / math.tau:.4g}."
    else:
        unit, plant = "cycles a step", "a plant with no dt"
        remedy = f"If {given:g} is in Hz, give the plant its dt; if in rad/s, also divide it by 2π."
    warn(
        f"a Spectrum's bandwidth is {given:g} {unit}, above the Nyquist frequency of {nyquist:g} "
        f"{unit} for {plant}, so the signal is all but white. {remedy}"
    )


def continuous_lowpass(spectrum: Spectrum, dt: float | None) -> tuple[float, float]:
    """The a and b of ds/dt = a s + b w, whose samples follow the equation of `Spectrum`."""
    _warn_if_above_nyquist(spectrum, dt)
    rate = 2 * math.pi * spectrum.bandwidth
    return -rate, spectrum.rms * math.sqrt(2 * rate)


def lowpass_coefficients(spectrum: Spectrum, dt: float | None) -> tuple[float, float]:
    """The pole a and the factor on v, in the equation of `Spectrum`."""
    _warn_if_above_nyquist(spectrum, dt)
    rate = 2 * math.pi * spectrum.bandwidth * (dt or 1.0)
    return math.exp(-rate), spectrum.rms * math.sqrt(-math.expm1(-2 * rate))
