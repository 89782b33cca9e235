"""The whole road on three real machines: fit, design, validate and export.

Everything is fitted on the "fit" recordings, and judged on the "test" ones, through a link that
loses 20% of its packets. machines.py has the plants, and docs/figures.md credits the recordings.
"""

import argparse

import by_hand
import machines as m
import numpy as np
from common import OUT, timed
from default_design import baseline
from scipy.signal import lfilter

import robustfilt as rf

RADIO = rf.Channel.packets(loss=0.2)


def recordings(part, machine, start=lambda y: None, inputs=slice(None)):
    """The arguments y, u, z and x0 of `fit` and `validate`."""
    y, u, z = map(list, zip(*m.read(part, machine), strict=True))
    x0 = None if start(y[0]) is None else [start(one) for one in y]
    return {"y": y, "u": [one[:, inputs] for one in u], "z": z, "x0": x0}


def extended(machine, family, P0, start=lambda y: None):
    found, seconds = timed(
        lambda: rf.fit(family, RADIO, P0=P0, **recordings("fit", machine, start))
    )
    ekf = rf.ExtendedKalmanFilter(found.plant, RADIO, P0=P0)
    (OUT / f"{machine}.h").write_text(ekf.to_c(machine, "float"))
    return found, seconds, rf.validate(ekf, through=RADIO, **recordings("test", machine, start))


def certified(machine, family, spectrum, P0=None, **how):
    found, seconds = timed(
        lambda: rf.fit(family, RADIO, P0=P0, **recordings("fit", machine, **how))
    )
    design = rf.design_filter(found.family(1, spread=True), RADIO, input_weight=spectrum)
    (OUT / f"{machine}_certified.h").write_text(design.filter.to_c(machine, "float"))
    return found, seconds, rf.validate(design, through=RADIO, **recordings("test", machine, **how))


def scheduled(family, spectrum):
    """The car, with gains that follow its speed. The sensor's is too rough for a rate of 10."""

    def with_speed(part):
        data = recordings(part, "car")
        speeds = [one[:, 1] for one in data["u"]]
        smooth = [v[0] + lfilter([0.1], [1, -0.9], v - v[0]) for v in speeds]
        return recordings(part, "car", inputs=slice(1)) | {"parameters": {"v": smooth}}

    found, seconds = timed(lambda: rf.fit(family, RADIO, **with_speed("fit")))
    design = rf.design_filter(found.family(1), RADIO, input_weight=spectrum)
    (OUT / "car_scheduled.h").write_text(design.filter.to_c("car", "float"))
    return found, seconds, rf.validate(design, through=RADIO, **with_speed("test"))


def car():
    shared = {"Cf": (1e4, 3e5), "Cr": (2e4, 3e5), "gyro": (1e-3, 0.1), "accelerometer": (0.1, 5)}
    tyres = {"top_f": (2, 20), "top_r": (2, 20), "s_f": (0.01, 3), "s_r": (0.01, 3), "w": (0.1, 50)}
    cars = rf.Family(m.car, **shared, **tyres, q=(1e-4, 0.1))
    yield "extended", extended("car", cars, m.CAR_P0)
    shared |= {"front": (0.01, 10), "rear": (0.01, 10), "bank": (1e-3, 1)}
    steering, speed = rf.Spectrum(0.05, 0.1), rf.Range(16, 62, rate=10, measured=True)
    yield (
        "certified",
        certified("car", rf.Family(m.linear_car, **shared), steering, inputs=slice(1)),
    )
    yield "scheduled", scheduled(rf.Family(m.linear_car, **shared, v=speed), steering)


def heater():
    shared = {"K": (1e-3, 0.03), "ta": (50, 1000), "tc": (50, 3000), "ts": (2, 60)}
    shared |= {"q": (1e-3, 0.3), "noise": (0.02, 1)}
    boards = rf.Family(m.heater, **shared, s=(1e-5, 0.03))
    yield "extended", extended("heater", boards, m.HEATER_P0, m.heater_start)
    boards, P0 = rf.Family(m.linear_heater, **shared, rms=(1e-4, 0.1)), np.diag([0.01] * 5 + [0])
    yield "certified", certified("heater", boards, rf.Spectrum(55, 0.002), P0, start=m.heater_start)


def imu():
    noises = {"q": (1e-5, 0.1), "drift": (1e-6, 0.01), "noise": (0.01, 30)}
    units = rf.Family(m.imu, **noises, lead=(-0.02, 0.02), scale=(0.97, 1.03))
    yield "extended", extended("imu", units, m.IMU_P0, m.imu_start)


def error_by_hand(machine):
    run, errors = getattr(by_hand, machine)(), []
    for y, u, z in m.read("test", machine):
        errors.append(np.sum((run(RADIO.apply(y, seed=0)[0], u) - z) ** 2, axis=1))
    return float(np.sqrt(np.nanmean(np.concatenate(errors))))


def main():
    roads = {"car": car, "heater": heater, "imu": imu}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("machines", nargs="*", default=list(roads), help="car, heater or imu")
    chosen = parser.parse_args().machines
    if not m.RECORDINGS.is_dir():
        parser.error(f"the recordings are not in {m.RECORDINGS}")
    OUT.mkdir(exist_ok=True)
    T, rows, heading = baseline()[0], [], "error    +/-  claim  left out  fit  findings"
    for machine in chosen:
        unit = 1 if machine == "heater" else np.degrees(1)
        rows.append(f"{machine:<8}{'by hand':<11}{unit * error_by_hand(machine):>7.3f}")
        for kind, (found, seconds, held) in roads[machine]():
            print(f"\n{machine}, {kind}\n{found}\n{held}", flush=True)
            sizes = held.rmse, held.standard_error, held.claimed, found.left_out_error
            figures = "".join(f"{unit * size:>7.3f}" for size in sizes)
            rows.append(
                f"{machine:<8}{kind:<11}{figures}{seconds / T:>7.2f} T{len(held.findings):>5}"
            )
    print(f"\nIn degrees or K, with T = {T:.1f} s\n{'':<21}{heading}")
    print(*rows, sep="\n")


if __name__ == "__main__":
    main()
