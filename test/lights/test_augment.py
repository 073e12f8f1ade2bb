"""The virtual figure, over a floor seen from above, and the command."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

from elasticfusion_ros import Frame
from elasticfusion_ros.cli.main import main
from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import inverse, transform_points
from elasticfusion_ros.core.lights import Light
from elasticfusion_ros.errors import InputError, OutputError
from elasticfusion_ros.io.exports.film import write_film
from elasticfusion_ros.io.sources.tum_writer import write_tum
from elasticfusion_ros.layers.lights.augmenting import Figure
from elasticfusion_ros.layers.lights.placing import Stand, best_stand, stand_near
from elasticfusion_ros.simulation import simulate

ABOVE = np.array([[1.0, 0, 0, 0], [0, -1, 0, 0], [0, 0, -1, 2], [0, 0, 0, 1]])
STAND = Stand(np.zeros(3), np.array([0.0, 0, 1]))


def level(half_m, x=0.0, z=0.0):
    side = np.arange(-half_m, half_m, 0.01)
    points = np.stack(np.meshgrid(side + x, side, z), axis=-1).reshape(-1, 3).astype(np.float32)
    return Cloud(points, np.tile(np.float32([0, 0, 1]), (len(points), 1)), None, None, None)


def lamp(x):
    position = np.array([x, 0, 1.5])
    return Light(position, position + np.array([[-0.05], [0.05]]), -position, 0.1, 10, 0)


@pytest.fixture
def floor(camera):
    colour = np.full((120, 160, 3), 200, np.uint8)
    return Frame(stamp=0, camera=camera, depth=np.full((120, 160), 2.0), colour=colour)


def draw(frame, lights, cloud=None):
    return Figure(STAND, 0.4, lights, cloud or level(1)).draw(frame, ABOVE).astype(int)


@pytest.mark.parametrize("side", [-1, 1])
def test_it_is_lit_from_the_lamp_and_its_shadow_falls_away(floor, side):
    row = draw(floor, [lamp(1.5 * side)])[60, ::side].sum(axis=1)
    # The middle ball is 0.25 m up, so its shadow is 0.3 m along, at 65 pixels to the metre.
    assert row[80 - 20] < 300 and row[80 + 20] > 590
    assert row[80 - 45] == 600
    assert row[80 + 2] > row[79 - 2] + 50


def test_two_lamps_share_the_shadow(floor):
    alone = draw(floor, [lamp(1.5)])[60, 59, 0]
    row = draw(floor, [lamp(-1.5), lamp(1.5)])[60, :, 0]
    assert row[59] == row[100] == pytest.approx((200 + alone) / 2, abs=2)


def test_an_even_light_casts_no_shadow(floor):
    image = draw(floor, [])
    assert np.abs(image - image[:, ::-1]).max() <= 1
    assert (image[60, 80] != 200).all() and (image[:, :50] == 200).all()


def test_real_geometry_hides_it(floor):
    depth_m = floor.depth.copy()
    depth_m[:, 80:], depth_m[55:57, 83:] = 1.0, 0  # a board, with a crack of no readings
    image = draw(replace(floor, depth=depth_m), [])
    assert (image[:, 80:] == 200).all() and (image[60, 77] != 200).all()


def test_real_geometry_shades_it(floor):
    shaded = draw(floor, [lamp(1.5)], level(0.3, x=0.75, z=0.85))
    assert shaded[60, 60, 0] > 190
    assert shaded[60, 82].sum() < draw(floor, [lamp(1.5)])[60, 82].sum() - 50


def test_it_is_not_drawn_behind_the_camera(floor):
    turned = ABOVE @ np.diag([1.0, -1, -1, 1])
    assert (Figure(STAND, 0.4, [], level(1)).draw(floor, turned) == 200).all()


def test_it_stands_free_on_a_mapped_surface(slam, showroom):
    cloud, poses = slam.cloud(), slam.trajectory().poses
    stand = best_stand(cloud, poses, showroom.frames[0].camera, 0.3)
    world_from_map = showroom.poses[0] @ inverse(poses[0])
    foot_and_belly = transform_points(world_from_map, stand.point + [[0], [0.1]] * stand.normal)
    np.testing.assert_allclose(
        simulate("glossy").scene.distance(foot_and_belly), (0, 0.1), atol=0.02
    )
    assert (world_from_map[:3, :3] @ stand.normal)[2] > 0.99
    with pytest.raises(InputError, match="the nearest is at"):
        stand_near(cloud, (50, 0, 0), 0.3)


def test_a_failure_leaves_an_earlier_video_whole(tmp_path):
    def failing():
        yield np.zeros((48, 64, 3), np.uint8)
        raise InputError("broken")

    (video := tmp_path / "old.mp4").write_bytes(b"old")
    with pytest.raises(InputError):
        write_film(video, failing(), 30)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [b"old"]
    with pytest.raises(OutputError, match="mp4"):
        write_film(tmp_path / "new.gif", [], 30)


@pytest.fixture(scope="module")
def folder(showroom, tmp_path_factory):
    folder, frames = tmp_path_factory.mktemp("lit") / "recording", showroom.frames[:45]
    write_tum(folder, frames, Trajectory(np.array([f.stamp for f in frames]), showroom.poses[:45]))
    return folder


def command(capsys, *arguments):
    with pytest.raises(SystemExit) as ending:
        main(list(map(str, arguments)))
    return ending.value.code, "".join(capsys.readouterr())


def test_the_command_writes_a_video(folder, tmp_path, capsys):
    status, said = command(capsys, "augment", folder, "-o", tmp_path / "new/film.mp4")
    assert status == 0 and "Found " in said and "no light" not in said
    video = cv2.VideoCapture(str(tmp_path / "new/film.mp4"))
    assert (video.get(cv2.CAP_PROP_FRAME_COUNT), video.get(cv2.CAP_PROP_FPS)) == (45, 10)


def test_with_no_light_the_commands_say_why(folder, showroom, tmp_path, capsys):
    status, said = command(capsys, "augment", folder, "-o", tmp_path, "--max-frames", 5)
    assert status == 0 and "even light" in said and "Found no light" in said
    drawn = cv2.imread(str(tmp_path / "000004.png"))[..., ::-1].astype(int)
    assert 0.001 < np.mean(np.abs(drawn - showroom.frames[4].colour).max(axis=2) > 40) < 0.1
    assert "numbered images already" in command(capsys, "augment", folder, "-o", tmp_path)[1]
    status, said = command(capsys, "run", folder, "-o", tmp_path, "--max-frames", 5, "--lights")
    assert status == 0 and "Found no light" in said
    assert (tmp_path / "lights.json").read_text() == "[]\n"


@pytest.mark.parametrize("option", [("--height", "nan"), ("--height", 0), ("--at", 0, "inf", 0)])
def test_bad_options_are_refused(folder, tmp_path, capsys, option):
    status, said = command(capsys, "augment", folder, "-o", tmp_path, *option)
    assert status == 2 and option[0] in said
