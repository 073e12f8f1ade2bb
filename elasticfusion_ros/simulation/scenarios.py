"""The built-in scenes, each with its camera path and its sensor."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import lru_cache, partial

import numpy as np

from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.simulation.days import rearranged
from elasticfusion_ros.simulation.flats import flat
from elasticfusion_ros.simulation.interiors import (
    TWIN_SPACING_M,
    attic,
    bare_wall,
    crowded_room,
    fitting_room,
    hall,
    living_room,
    ring_corridor,
    twin_offices,
    visited_room,
)
from elasticfusion_ros.simulation.odometry import Chassis, readings_along
from elasticfusion_ros.simulation.office import Junction, office_floor
from elasticfusion_ros.simulation.paths import (
    RATE_HZ,
    Waypoint,
    camera_pose,
    driven,
    hand_held,
    swung,
    walk,
)
from elasticfusion_ros.simulation.routes import long_tour, short_tour, through_the_twins
from elasticfusion_ros.simulation.scene import Scene
from elasticfusion_ros.simulation.sensor import Sensor
from elasticfusion_ros.simulation.showrooms import (
    GLOSSES,
    OVER_THE_FLOOR,
    PAST_THE_LAMPS,
    bare_floor,
    showroom,
)
from elasticfusion_ros.simulation.simulation import Simulation, check_seed, seed_of_day


@dataclass(frozen=True)
class Scenario:
    """A recipe for a `Simulation`. `poses` takes the seed; `chassis` is None for a hand."""

    description: str
    scene: Callable[[], Scene]
    poses: Callable[[int], Array]
    sensor: Sensor = field(default_factory=Sensor)
    chassis: Chassis | None = None


_KNOWN_WAYS = 10  # furniture keeps clear of the ways of so many days
_ODOMETRIES = ("wheels", "wheels+imu")
_OFFICE_ROBOT = Chassis(camera_pose(0.1, 0, 1.0, pitch_deg=-8), track_m=0.5, slip_ratio=0.15)
_MISCALIBRATED = Sensor(depth_scale_error=0.002, depth_bowl_per_m=0.012, depth_tilt_per_m=0.005)

_ROUND_THE_ROOM = (
    Waypoint(0, 0.3, -0.4, 100, -18),
    Waypoint(2, -0.1, -0.1, 55, -20),
    Waypoint(4, 0.2, 0.3, -10, -14, 1.45),
    Waypoint(6, 0.5, 0.1, -80, -20, 1.45),
    Waypoint(8, 0.1, -0.3, -150, -16, 1.35),
    Waypoint(10, -0.1, -0.5, -215, -20, 1.35),
    Waypoint(12, 0.3, -0.4, -260, -18),
)
_WATCHING = (Waypoint(0, -0.45, -0.05, 1, -10), Waypoint(10, -0.4, 0.05, -1, -10))
_PANNING = (Waypoint(0, -0.9, -0.4, 20, -12), Waypoint(10, -0.8, 0.3, -25, -12))
_TO_AND_FRO = tuple(
    Waypoint(9 * sweep, 0.7, -0.2 - 0.05 * sweep, -20, -15)
    if sweep % 2
    else Waypoint(9 * sweep, -0.7, -0.2 - 0.05 * sweep, 190, -19)
    for sweep in range(5)
)
_RING = ((-1.5, -2), (2.5, -2), (2.5, 2), (-2.5, 2), (-2.5, -2), (1.8, -2))
_EIGHT = (
    (0, -0.8), (0, 1.5), (3, 1.5), (3, -1.5), (0, -1.5),
    (0, 1.5), (-3, 1.5), (-3, -1.5), (0, -1.5), (0, 1),
)  # fmt: skip
_THROUGH_THE_TWINS = (
    Waypoint(0, 0.1, -0.4, 180),
    Waypoint(5.5, -0.1, -0.3, 0),
    Waypoint(8, 0, -0.9, -90),
    Waypoint(10.5, 0, -2.6, -90),
    Waypoint(11.5, 0.1, -3.2, -50),
    Waypoint(12.8, 0.9, -3.25, 0),
    Waypoint(17.2, TWIN_SPACING_M - 0.9, -3.25, 0),
    Waypoint(18.5, TWIN_SPACING_M - 0.1, -3.2, 50),
    Waypoint(19.5, TWIN_SPACING_M, -2.6, 90),
    Waypoint(22, TWIN_SPACING_M, -0.9, 90),
    Waypoint(24.5, TWIN_SPACING_M + 0.15, -0.35, 180),
    Waypoint(25.5, TWIN_SPACING_M + 0.15, -0.35, 180),
    Waypoint(31, TWIN_SPACING_M - 0.05, -0.25, 0),
)
_THROUGH_THE_FLAT = (
    (0, -1.0, -0.1, 80), (4, 0.3, 0.6, 40), (6, 1.2, 0.9, 0), (11, 4.0, 0.9, 15),
    (16, 4.4, 0.9, 170), (21, 1.4, 0.9, 180), (25, -0.9, 0.6, 200), (29, -0.2, -0.1, 290),
    (32, 1.1, -1.0, 350), (37, 4.0, -1.1, 340), (42, 4.3, -1.2, 190), (47, 1.3, -1.0, 180),
    (49, 0.4, -1.2, 140), (53, 0.9, 0.9, 120), (57, -1.1, 0.5, 220), (61, 0.8, -0.6, 330),
    (64, 1.1, 1.0, 410), (68, -1.3, 0.9, 520), (72, 0.0, -0.3, 620),
)  # fmt: skip
_ASTRAY_M, _ASTRAY_DEG = 0.15, 10.0


def _round_the_flat(seed: int) -> Array:
    """No two seeds take quite the same way."""
    astray = np.array([0, _ASTRAY_M, _ASTRAY_M, _ASTRAY_DEG])
    misses = np.random.default_rng(seed).uniform(-astray, astray, (len(_THROUGH_THE_FLAT), 4))
    return hand_held(
        [Waypoint(t, x, y, yaw, z=1.2) for t, x, y, yaw in _THROUGH_THE_FLAT + misses], seed
    )


def _along_the_wall(_seed: int) -> Array:
    """Four seconds at 0.2 m/s, with no shake, since a bare wall leaves it unobservable."""
    return np.array([camera_pose(0, 0.2 * index / RATE_HZ, 1.4) for index in range(120)])


def _on_a_tripod(_seed: int) -> Array:
    return np.array([camera_pose(-0.6, 0, 1.3, pitch_deg=-8)] * 180)


def _drive(route: Callable[[int], list[Junction]], seed: int) -> Array:
    return np.asarray(driven(route(seed), 0.7, seed) @ _OFFICE_ROBOT.base_from_camera)


SCENES: Mapping[str, Scenario] = {
    "room": Scenario(
        "One turn round a furnished living room, back to the first view",
        living_room,
        partial(hand_held, _ROUND_THE_ROOM),
    ),
    "attic": Scenario(
        "The same turn in a room with a sloping roof", attic, partial(hand_held, _ROUND_THE_ROOM)
    ),
    "wall": Scenario("A steady slide along one bare wall", bare_wall, _along_the_wall),
    "passer-by": Scenario(
        "Someone walks past a nearly still camera, pauses, and leaves",
        visited_room,
        partial(hand_held, _WATCHING),
    ),
    "crowd": Scenario(
        "Three people pace before a panning camera, and fill half of its view",
        crowded_room,
        partial(hand_held, _PANNING),
    ),
    "twirl": Scenario("Someone turns round before a fixed camera", fitting_room, _on_a_tripod),
    "whirl": Scenario(
        "The living room, with a stereo camera that is swung about, blurred and full of holes",
        living_room,
        partial(swung, _ROUND_THE_ROOM),
        Sensor.stereo(shutter_s=0.025, hole_share=0.4),
    ),
    "corridor": Scenario(
        "A ring corridor, walked past its start with a miscalibrated depth sensor",
        ring_corridor,
        partial(hand_held, walk(_RING, 0.7)),
        _MISCALIBRATED,
    ),
    "eight": Scenario(
        "A figure of eight round two blocks, with a miscalibrated depth sensor",
        hall,
        partial(hand_held, walk(_EIGHT, 0.7)),
        _MISCALIBRATED,
    ),
    "back-and-forth": Scenario(
        "The living room, scanned to and fro in four sweeps",
        living_room,
        partial(hand_held, _TO_AND_FRO),
    ),
    "twins": Scenario(
        "Two offices that look alike, visited once each",
        twin_offices,
        partial(hand_held, _THROUGH_THE_TWINS),
    ),
    **{
        finish: Scenario(
            f"A showroom with {finish} surfaces under {lamps}",
            partial(showroom, count, GLOSSES[finish]),
            partial(hand_held, PAST_THE_LAMPS),
        )
        for finish, count, lamps in (
            ("satin", 1, "one lamp"),
            ("glossy", 2, "two lamps"),
            ("polished", 3, "three lamps"),
            ("matte", 3, "three lamps"),
        )
    },
    "glare": Scenario(
        "A lamp's highlight follows the camera over a glossy, nearly plain floor",
        partial(bare_floor, GLOSSES["glossy"]),
        partial(hand_held, OVER_THE_FLOOR),
    ),
    **{
        name: Scenario(
            f"A robot with a stereo camera drives {where}",
            office_floor,
            partial(_drive, route),
            Sensor.stereo(),
            _OFFICE_ROBOT,
        )
        for name, route, where in (
            ("office", short_tour, "100 m round an office floor"),
            ("office-long", long_tour, "500 m round an office floor"),
            ("office-twins", through_the_twins, "along two corridors that look alike"),
        )
    },
}


def simulate_flat(*, seed: int = 0, width: int = 640, day: int = 1) -> Simulation:
    """31 m through three furnished rooms, with doorways tighter than any path of `SCENES`."""
    check_seed(seed)
    return Simulation(*_on_day(flat(), _round_the_flat, seed, day), seed=seed, width=width, day=day)


def _on_day(scene: Scene, way: Callable[[int], Array], seed: int, day: int) -> tuple[Scene, Array]:
    poses = way(seed_of_day(seed, day))
    if day == 1:
        return scene, poses
    return rearranged(scene, day, _trodden(way, seed), seed), poses


@lru_cache(2)
def _trodden(way: Callable[[int], Array], seed: int) -> Array:
    ways = [way(seed_of_day(seed, day)) for day in range(1, _KNOWN_WAYS + 1)]
    return np.concatenate(ways)[::10, :2, 3]


def simulate(
    name: str,
    *,
    seed: int = 0,
    width: int = 640,
    sensor: Sensor | None = None,
    lighting: str = "day",
    odometry: str | None = None,
    day: int = 1,
) -> Simulation:
    """One of `SCENES`. The seed sets patterns, shake, noise and the office's routes.

    `sensor` replaces the scene's. `lighting` is "day" or "evening". `odometry`, "wheels" or
    "wheels+imu", gives the frames of a robot's scene their `Frame.robot`. Each later `day` has
    a fifth of the furniture moved, other light, and a shake or a route of its own.
    """
    if name not in SCENES:
        raise InputError(f"There is no scene '{name}': choose one of {', '.join(SCENES)}.")
    check_seed(seed)
    scenario = SCENES[name]
    (scene, poses), readings = _on_day(scenario.scene(), scenario.poses, seed, day), None
    if odometry is not None:
        if odometry not in _ODOMETRIES:
            raise InputError(
                f"There is no odometry '{odometry}': choose {' or '.join(_ODOMETRIES)}."
            )
        if scenario.chassis is None:
            raise InputError(
                f"The camera of '{name}' is hand-held: for odometry, choose an office."
            )
        readings = readings_along(poses, scenario.chassis, seed, imu=odometry == "wheels+imu")
    return Simulation(
        scene,
        poses,
        seed=seed,
        width=width,
        sensor=sensor or scenario.sensor,
        lighting=lighting,
        day=day,
        readings=readings,
        base_from_camera=scenario.chassis.base_from_camera if scenario.chassis else None,
    )
