"""Floor plans of buildings whose every wall is known."""

import io
import re
import sys
from itertools import pairwise
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.errors import InputError, OutputError
from elasticfusion_ros.io.floor_plan import plan_of, write_dxf, write_svg

ROOM = [0, 6, 6 + 4j, 4j, 0]  # anticlockwise, so the walls face inwards
ELL = [0, 7, 7 + 3j, 4 + 3j, 4 + 5.5j, 5.5j, 0]
SVG = "{http://www.w3.org/2000/svg}"


def steps(low, high, step_m):
    return np.arange(low + step_m / 2, high, step_m)


def faces(corners, heights_m=(0, 2.6), step_m=0.04):
    """Rows of position and normal, of upright faces that look to their left."""
    rows = []
    for start, end in pairwise(corners):
        ahead = (end - start) / abs(end - start)
        along, z = np.meshgrid(steps(0, abs(end - start), step_m), steps(*heights_m, step_m))
        at = start + ahead * along.ravel()
        normal = np.tile([-ahead.imag, ahead.real, 0], (len(at), 1))
        rows.append(np.column_stack([at.real, at.imag, z.ravel(), normal]))
    return np.concatenate(rows)


def floor(low=0j, high=4 + 3j):
    x, y = np.meshgrid(steps(low.real, high.real, 0.05), steps(low.imag, high.imag, 0.05))
    return np.column_stack([x.ravel(), y.ravel(), np.tile([0, 0, 0, 1], (x.size, 1))])


def planned(*parts, turn_deg=(0, 0, 0), noise_m=0.005, radius_m=0.02, path=((1, 1, 1.4),)):
    rows, random = np.concatenate(parts), np.random.default_rng(0)
    turn = Rotation.from_euler("xyz", turn_deg, degrees=True)
    positions = turn.apply(rows[:, :3] + random.normal(0, noise_m, (len(rows), 3)))
    normals = turn.apply(rows[:, 3:] + random.normal(0, 0.05, (len(rows), 3)))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    ones = np.ones(len(rows), np.float32)
    colours = np.zeros((len(rows), 3), np.uint8)
    cloud = Cloud(np.float32(positions), np.float32(normals), colours, radius_m * ones, ones)
    return plan_of(cloud, np.reshape(path, (-1, 3)))


def lengths(plan, whole=True):
    return sorted(wall.length_m for wall in plan.walls if wall.is_whole == whole)


def sides(corners):
    return pytest.approx(sorted(np.abs(np.diff(corners))), abs=0.005)


@pytest.mark.parametrize("turn_deg", [0, 23, -44, 160])
def test_a_turned_building_is_squared_and_has_its_true_corners(turn_deg):
    plan = planned(faces(ELL), floor(), turn_deg=(0, 0, turn_deg))
    assert lengths(plan) == sides(ELL) and len(plan.walls) == 6
    assert [wall.direction**4 for wall in plan.walls] == pytest.approx([1] * 6)
    true = np.array(ELL) * np.exp(1j * np.radians(turn_deg))
    assert all(np.abs(true - wall.start * plan.map_from_plan).min() < 0.005 for wall in plan.walls)


@pytest.mark.parametrize("corners", [[0, 6, 6 + 2j, 4.5 + 4j, 4j, 0], [0, 6, 6 + 4.3j, 4j, 0]])
def test_an_oblique_wall_stays_oblique(corners):
    plan = planned(faces(corners), floor())
    assert lengths(plan) == sides(corners)
    assert sum(abs(wall.direction**4 - 1) > 1e-6 for wall in plan.walls) == 1


@pytest.mark.parametrize(
    ("step_m", "noise_m", "radius_m"), [(0.02, 0.025, 0.01), (0.15, 0.005, 0.1)]
)
def test_a_noisy_map_and_a_sparse_one(step_m, noise_m, radius_m):
    plan = planned(faces(ROOM, step_m=step_m), floor(), noise_m=noise_m, radius_m=radius_m)
    assert lengths(plan) == pytest.approx([4, 4, 6, 6], abs=0.01)


def test_furniture_and_a_closed_door_change_no_length():
    door = faces([0.2 + 0.04j, 1.2 + 0.04j], (0, 2.1)), faces([0.2, 1.2], (2.1, 2.6))
    walls = faces([1.2, 2, 2 + 1j]), faces([2 + 2j, 2 + 4j, 0.8 + 4j]), faces([3.6j, 0, 0.2])
    wardrobe = faces([2 + 1j, 1.4 + 1j, 1.4 + 2j, 2 + 2j], (0, 2))
    in_the_corner = faces([0.8 + 4j, 0.8 + 3.6j, 3.6j], (0, 1.8))
    cupboard = faces(np.add([0, 0.8j, 0.4 + 0.8j, 0.4, 0], 0.6 + 2j), (0, 1.6))
    plan = planned(*door, *walls, wardrobe, in_the_corner, cupboard, floor(0j, 1.4 + 2j))
    assert lengths(plan) == sides([0, 2, 2 + 4j, 4j, 0]) and len(plan.walls) == 4
    hidden_m = sorted(abs(b - a) for wall in plan.walls for a, b in wall.unseen())
    assert hidden_m[-3:] == pytest.approx([0.4, 0.8, 1], abs=0.05)
    assert any(np.abs(each - (0.8 + 2.4j)).max() < 0.6 for each in plan.furniture)


@pytest.mark.parametrize("seen_by", ["floor", "path"])
def test_an_open_doorway_stays_open(seen_by):
    walls = faces([3, *ROOM[1:], 2]), faces([2, 3], (2.05, 2.6)), floor()
    if seen_by == "floor":
        plan = planned(*walls, floor(2 - 1j, 3 + 0j))
    else:
        plan = planned(*walls, path=[(2.5, y, 1.4) for y in (1, 0.4, -0.8, -2)])
    assert lengths(plan) == pytest.approx([4, 4, 6], abs=0.005)
    assert lengths(plan, whole=False) == pytest.approx([2, 3], abs=0.04)


@pytest.mark.parametrize("thickness_m", [0.1, 0.6])
def test_a_partition_gives_each_room_its_own_lengths(thickness_m):
    x = 2.5 + thickness_m
    rooms = [0, 2.5, 2.5 + 4j, 4j, 0], [x, 7, 7 + 4j, x + 4j, x]
    plan = planned(*map(faces, rooms), floor(0j, 2.5 + 4j))
    expected = sorted([2.5, 2.5, 7 - x, 7 - x, 4, 4, 4, 4])
    assert lengths(plan) == pytest.approx(expected, abs=0.005) and len(plan.walls) == 8


def test_a_plant_is_no_wall():
    random = np.random.default_rng(1)
    leaves = random.normal((3, 2, 1.2, 0, 0, 0), (0.25, 0.25, 0.5, 1, 1, 0.3), (20_000, 6))
    assert len(planned(faces(ROOM), floor(), leaves).walls) == 4


def test_another_storey_is_left_out_with_a_note():
    upstairs = faces(ELL, (2.9, 5.4))
    plan = planned(faces(ROOM), floor(), upstairs, path=[(1, 1, 1.4), (1, 1, 4.3)])
    assert lengths(plan) == sides(ROOM) and "storey" in plan.notes[0]
    assert planned(faces(ROOM), floor(), path=()).notes == []


@pytest.mark.parametrize(
    ("parts", "turn_deg", "cause"),
    [
        ([np.zeros((0, 6))], 0, "no level floor"),
        ([faces(ROOM)], 0, "no level floor"),
        ([faces(ROOM), floor()], 15, "`mapping.up`"),
        ([np.add(np.vstack([faces(ROOM), floor()]), (0, -2, 0, 0, 0, 0))], 90, "`mapping.up`"),
        ([floor()], 0, "no wall"),
        ([floor(), faces([1 + 1j, 1 + 2j, 3 + 2j, 3 + 1j, 1 + 1j], (0, 0.9))], 0, "no wall"),
    ],
)
def test_a_map_that_has_no_plan_says_why(parts, turn_deg, cause):
    with pytest.raises(InputError, match=cause):
        planned(*parts, turn_deg=(turn_deg, 0, 0))


@pytest.fixture(scope="module")
def plan():
    return planned(faces(ELL), floor(), turn_deg=(0, 0, 20))


def written(write, plan):
    write(file := io.BytesIO(), plan)
    return file.getvalue()


def assert_is_the_ell(walls, labels, bar, numbers):
    """Lines are pairs of points, with y up; labels have their words and their places."""
    assert len(walls) == len(labels) == 6
    for start, end in pairwise(ELL):
        assert np.abs(np.subtract(walls, (start, end))).max(axis=1).min() < 0.05
        words, _ = min(labels, key=lambda label: abs(label[1] - (start + end) / 2))
        assert words == f"{abs(end - start):.2f}"
    assert numbers[-1] == f"{abs(bar[1] - bar[0]):g} m"


def test_the_svg_is_to_scale(plan):
    root = ElementTree.fromstring(written(write_svg, plan))
    layers = {group.get("id"): group for group in root.findall(f"{SVG}g")}

    def points(text):
        return [complex(float(x), -float(y)) for x, y in re.findall(r"([-\d.]+) ([-\d.]+)", text)]

    walls, bars = (
        [points(each.get("d")) for each in layers[name].iter(f"{SVG}path")]
        for name in ("walls", "scale")
    )
    texts = {name: group.findall(f"{SVG}text") for name, group in layers.items()}
    labels = [(each.text, points(each.get("transform"))[0]) for each in texts["lengths"]]
    assert_is_the_ell(walls, labels, bars[0], [each.text for each in texts["scale"]])
    left, top, width, height = map(float, root.get("viewBox").split())
    assert left < 0 and left + width > 7 and top < -5.5 and top + height > 0
    assert texts["notes"][0].text.startswith("1:50,") and "20°" in texts["notes"][0].text
    assert float(root.get("width").removesuffix("mm")) == pytest.approx(1000 * width / 50, abs=0.1)


def test_the_dxf_is_in_metres(plan):
    recover = pytest.importorskip("ezdxf.recover")
    content = written(write_dxf, plan)
    assert not recover.read(io.BytesIO(content))[1].has_errors

    # Read without ezdxf: the file is pairs of lines, a group code and its value.
    rows = [line.strip() for line in content.decode().splitlines()]
    assert rows[rows.index("$INSUNITS") + 2] == "6"
    found = []
    for code, value in zip(rows[::2], rows[1::2], strict=True):
        found += [{}] * (code == "0")
        found[-1][int(code)] = value

    def on(kind, layer):
        return [each for each in found if (each[0], each.get(8)) == (kind, layer)]

    def point(entity, code):
        return complex(float(entity[code]), float(entity[code + 10]))

    walls, bars = (
        [(point(each, 10), point(each, 11)) for each in on("LINE", name)]
        for name in ("walls", "scale")
    )
    labels = [(each[1], point(each, 11)) for each in on("TEXT", "lengths")]
    assert_is_the_ell(walls, labels, bars[0], [each[1] for each in on("TEXT", "scale")])


def test_without_ezdxf_the_remedy_is_named(plan, monkeypatch):
    monkeypatch.setitem(sys.modules, "ezdxf", None)
    with pytest.raises(OutputError, match=r"\[export\]"):
        written(write_dxf, plan)
