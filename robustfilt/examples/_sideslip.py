"""A car's sideslip, where the steering angle reaches a sensor directly."""

from dataclasses import replace

from robustfilt.model._range import Range
from robustfilt.model.network._channel import Channel
from robustfilt.model.plant._plant import Plant
from robustfilt.model.plant._spectrum import Spectrum
from robustfilt.model.uncertainty._family import Family
from ._example import Example

MASS, INERTIA = 1500.0, 2500.0  # kg and kg·m²
FRONT, REAR = 1.2, 1.5  # m, from the centre of mass to each axle
SPEED = 20.0  # m/s
GUST = 50.0  # the intensity of a side force, and of a yaw moment
_STIFFNESSES = {"Cf": (6e4, 1e5), "Cr": (7e4, 1.1e5)}


def _plant(Cf: float, Cr: float) -> Plant:
    m, v, a, b = MASS, SPEED, FRONT, REAR
    side, turn = Cf + Cr, b * Cr - a * Cf
    return Plant.from_continuous(
        [
            [-side / (m * v), turn / (m * v**2) - 1],
            [turn / INERTIA, -(a**2 * Cf + b**2 * Cr) / (INERTIA * v)],
        ],
        Bw=[[GUST / (m * v), 0], [0, GUST / INERTIA]],
        Bu=[Cf / (m * v), a * Cf / INERTIA],
        C=[[0, 1], [-side / m, turn / (m * v)]],
        Du=[0, Cf / m],
        sensor_noise=[0.003, 0.1],
        H=[1, 0],
        dt=0.01,
    )


def sideslip() -> Example:
    """Estimate the sideslip from the yaw rate, the lateral acceleration and the steering angle.

    The states are the sideslip (rad) and the yaw rate (rad/s). The cornering stiffnesses ``Cf`` and
    ``Cr`` (N/rad) are uncertain. The steering angle has an RMS of 0.02 rad, up to 0.5 Hz. A tenth
    of the packets are lost. The parameters are typical, not measured.
    """
    plants = Family(_plant, **_STIFFNESSES)
    return Example(
        source="A single-track model of a car",
        plant=plants,
        nominal=plants.nominal,
        channel=Channel({0: 0.9}, noise_at="sensor"),
        printed={},
        plant_at=_plant,
        input_weight=Spectrum(rms=0.02, bandwidth=0.5),
    )


def _plant_at_speed(v: float, Cf: float, Cr: float) -> Plant:
    m, a, b = MASS, FRONT, REAR
    side, turn = Cf + Cr, b * Cr - a * Cf
    return Plant.from_continuous(
        [
            [-side / (m * v), turn / (m * v) - v],
            [turn / (INERTIA * v), -(a**2 * Cf + b**2 * Cr) / (INERTIA * v)],
        ],
        Bw=[[GUST / m, 0], [0, GUST / INERTIA]],
        Bu=[Cf / m, a * Cf / INERTIA],
        C=[[0, 1], [-side / (m * v), turn / (m * v)]],
        Du=[0, Cf / m],
        sensor_noise=[0.003, 0.1],
        H=[1 / v, 0],
        dt=0.01,
    )


def sideslip_at_any_speed() -> Example:
    """The `sideslip` at a measured speed ``v``, of 8 to 35 m/s, which changes by up to 4 m/s².

    The first state is the lateral speed (m/s). Unlike the sideslip, it obeys the same equation
    while the speed changes.
    """
    fixed = sideslip()
    speed = Range(8, 35, rate=4, measured=True)
    plants = Family(_plant_at_speed, v=speed, **_STIFFNESSES)
    return replace(fixed, plant=plants, nominal=plants.nominal, plant_at=_plant_at_speed)
