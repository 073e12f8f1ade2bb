"""Light estimation.

Simulated showrooms with one to three lamps are mapped at three glosses and over five seeds. They
are 320 pixels wide and, but for the timing, played at 15 Hz. The third lamp of `polished` gets
about as many votes as `lights.min_votes` asks, and so can be missed; a lower threshold lets false
lights into the real recordings. The changing exposure is a sine with a period of 3 s. A light's
error is its distance from the lamp's centre, although only the near side of the globe is seen.
`glare` is glossy and has little geometry; without masking, lights are still on. Frame times are of
runs that are fed in turns. The public recordings have no true positions of lamps to compare with.
"""

import math
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import cv2
import numpy as np

from benchmarks.harness import (
    PICTURES,
    Row,
    ate_cm,
    frame_ms,
    mapped,
    recording,
    show,
    side_by_side,
    spread,
)
from elasticfusion_ros import Config, Frame, Slam
from elasticfusion_ros.core.geometry.transforms import inverse, transform_points
from elasticfusion_ros.layers.lights.augmenting import Figure
from elasticfusion_ros.layers.lights.placing import stand_near
from elasticfusion_ros.simulation import Sensor, Simulation, simulate

SEEDS = range(5)
_ON = Config(lights={"enabled": True})
_SWING, _SWING_PERIOD_S = 0.2, 3.0


@dataclass(frozen=True, kw_only=True)
class _Swinging(Sensor):
    """A simulation whose exposure goes up and down by a fifth."""

    def measure_colour(self, image: Any, flow_px_per_s: Any, time_s: float, random: Any) -> Any:
        gain = 1 + _SWING * math.sin(2 * math.pi * time_s / _SWING_PERIOD_S)
        return super().measure_colour(image * np.float32(gain), flow_px_per_s, time_s, random)


_SENSORS = {"fixed exposure": Sensor(auto_exposure=0), "exposure ±20%": _Swinging(auto_exposure=0)}


def figures() -> Iterator[Row]:
    for scene in ("satin", "glossy", "polished"):
        for name, sensor in _SENSORS.items():
            yield _lamps(scene, name, sensor)
    mattes = (simulate("matte", seed=s, width=320, sensor=_SENSORS["exposure ±20%"]) for s in SEEDS)
    false = sum(len(mapped(_at_15_hz(matte), _ON).lights()) for matte in mattes)
    yield Row("Lights found in `matte`, exposure ±20%, over all seeds", str(false), "0")
    yield from _masking()
    yield _time("`polished`", side_by_side(simulate("polished", width=320), Config(), _ON))
    real = recording("fr1/rpy")
    slams = side_by_side(real, Config(), _ON)
    yield _time("fr1/rpy", slams)
    yield _found("fr1/rpy", slams[1])
    for name in ("kt2", "fr3/cabinet"):
        yield _found(name, mapped(recording(name), _ON))
    errors = (f"{ate_cm(slam, real.ground_truth):.2f}" for slam in slams)
    yield Row("fr1/rpy: ATE in cm with lights off, and on", ", ".join(errors))


def _found(name: str, slam: Slam) -> Row:
    return Row(
        f"Lights found in {name}", "{found}, from {rays} rays".format(**slam.report()["lights"])
    )


def _at_15_hz(simulation: Simulation) -> Iterator[Frame]:
    return map(simulation.frame, range(0, len(simulation), 2))


def _lamps(scene: str, exposure: str, sensor: Sensor) -> Row:
    lamps = once = others = 0
    errors_cm: list[float] = []
    for seed in SEEDS:
        simulation = simulate(scene, seed=seed, width=320, sensor=sensor)
        slam, truth = mapped(_at_15_hz(simulation), _ON), simulation.scene.lamps
        world_from_map = simulation.ground_truth.poses[0] @ inverse(slam.trajectory().poses[0])
        found = np.reshape([light.position for light in slam.lights()], (-1, 1, 3))
        gaps_cm = 100 * np.linalg.norm(transform_points(world_from_map, found) - truth, axis=-1)
        lamps += len(truth)
        once += int(np.count_nonzero((gaps_cm < 15).sum(axis=0) == 1))
        others += int(np.count_nonzero(gaps_cm.min(axis=1) >= 15))
        errors_cm += gaps_cm.min(axis=1).tolist()
    off = f"; {spread(errors_cm, 1)} cm from the centre" if errors_cm else ""
    measured = f"{once} of {lamps} found once, {others} other lights{off}"
    return Row(f"Lamps in `{scene}`, {exposure}", measured, "each once, within 15 cm")


def _masking() -> Iterator[Row]:
    configs = [
        Config(loops={"enabled": False}, lights={"enabled": True, **mask})
        for mask in ({}, {"mask_angle_deg": 0})
    ]
    errors_cm = []
    for seed in SEEDS:
        glare = simulate("glare", seed=seed, width=320)
        slams = side_by_side(_at_15_hz(glare), *configs)
        errors_cm.append([ate_cm(slam, glare.ground_truth) for slam in slams])
    masked, unmasked = np.transpose(errors_cm)
    yield Row("`glare`, no loops: ATE in cm, masked", spread(masked))
    yield Row("`glare`, no loops: ATE in cm, not masked", spread(unmasked))
    yield Row("Their ratio", spread(masked / unmasked, 3), "≤ 0.6")


def _time(what: str, slams: list[Slam]) -> Row:
    off, on = map(frame_ms, slams)
    return Row(f"{what}: frame time with lights, beside that without", f"{on / off:.2f}x", "≤ 1.2x")


def picture() -> None:
    """For the manual, by the argument `picture`: a frame with the lamps, and one with shadows."""
    simulation = simulate("glossy")
    slam = mapped(_at_15_hz(simulation), _ON)
    poses, cloud = slam.trajectory().poses, slam.cloud()
    map_from_world = poses[0] @ inverse(simulation.ground_truth.poses[0])
    on_floor = transform_points(map_from_world, np.array([-0.7, 1.05, 0]))
    figure = Figure(stand_near(cloud, on_floor.tolist(), 0.5), 0.5, slam.lights(), cloud)
    shots = [figure.draw(simulation.frame(2 * index), poses[index]) for index in (148, 112)]
    strip = cv2.resize(np.hstack(shots), None, fx=0.75, fy=0.75, interpolation=cv2.INTER_AREA)
    cv2.imwrite(str(PICTURES / "augment.jpg"), strip[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, 85])


if __name__ == "__main__":
    picture() if sys.argv[1:] == ["picture"] else show(figures)
