"""`export_map` and `elasticfusion export`: each format, read back by another program."""

import json
import shutil
import struct
import subprocess
import sys
from base64 import b64decode, b64encode
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import cv2
import numpy as np
import pytest
import yaml

open3d, ezdxf, *_ = map(pytest.importorskip, ("open3d", "ezdxf", "laspy", "fast_simplification"))

from benchmarks.read_mesh import ReadMesh, Triangles, psnr_db  # noqa: E402
from elasticfusion_ros import Config, ElasticFusionError, Slam, export_map  # noqa: E402
from elasticfusion_ros.cli.main import main  # noqa: E402
from elasticfusion_ros.core.calibration import Calibration, Optics  # noqa: E402
from elasticfusion_ros.io.exports.ply import read_ply  # noqa: E402
from elasticfusion_ros.simulation import Sensor, simulate  # noqa: E402

FIXTURES = Path(__file__).parents[1] / "saved_maps"
THREE = Path("/usr/share/javascript/three")
COARSE = Config(volume={"voxel_m": 0.04})
OPEN = np.inf


def saved(frames, poses, folder, config=COARSE):
    slam = Slam(config)
    for index, (frame, pose) in enumerate(zip(frames, poses, strict=True)):
        slam.process(replace(frame, stamp=index / 5), pose)
    slam.save(folder / "map.efmap")
    return slam


@pytest.fixture(scope="module")
def room(tmp_path_factory):
    """A turn with true poses, whose frames are in turns too dark, right and too bright."""
    simulation = simulate("room", width=160, sensor=Sensor(auto_exposure=0, shutter_s=0))
    indices, folder = range(0, len(simulation), 5), tmp_path_factory.mktemp("room")
    frames = [
        replace(frame, colour=cv2.convertScaleAbs(frame.colour, alpha=(0.7, 0.9, 1.15)[i // 4 % 3]))
        for i, frame in enumerate(map(simulation.frame, indices))
    ]
    poses = simulation.ground_truth.poses
    slam = saved(frames, poses[indices], folder)
    held_out = [(simulation.frame(i), poses[i]) for i in range(2, len(simulation), 35)]
    return SimpleNamespace(**locals())


@pytest.fixture(scope="module")
def glb(room):
    (file,) = export_map(room.folder, room.folder / "room.glb", triangles=20_000, config=COARSE)
    return file


def command(capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        main(["export", *map(str, arguments)])
    return stop.value.code, *capsys.readouterr()


def mean_psnr_db(mesh, shots, least_in_view=0.8):
    drawings = [(*mesh.picture(frame.camera, pose), frame.colour) for frame, pose in shots]
    assert np.mean([is_hit for _, is_hit, _ in drawings]) > least_in_view
    return np.mean(
        [psnr_db(drawn[is_hit], taken[is_hit], True) for drawn, is_hit, taken in drawings]
    )


def test_the_mesh_is_light_and_true_and_has_y_up(room, glb):
    light, mesh = ReadMesh(glb), room.slam.mesh()
    assert 18_000 < len(light.corners) <= 20_000 < len(mesh.triangles) / 3
    full = Triangles(mesh.vertices, mesh.triangles)
    assert np.percentile(full.distances_m(light.samples()), 99) < 0.01
    assert np.percentile(light.distances_m(full.samples()), 95) < 0.01
    assert room.simulation.scene.distance(light.samples(2000)).mean() < 0.01
    normals = np.asarray(light.read.vertex_normals)
    np.testing.assert_allclose(np.linalg.norm(normals, axis=1), 1, atol=1e-4)
    on_floor = np.abs(np.asarray(light.read.vertices)[:, 1]) < 0.01
    assert on_floor.sum() > 100 and np.median(normals[on_floor, 1]) > 0.95


def test_the_texture_shows_unused_frames_with_no_steps_of_exposure(room, glb):
    assert mean_psnr_db(ReadMesh(glb), room.held_out) > 28


def test_obj_has_the_same_mesh_under_any_name(room, glb, tmp_path):
    written = export_map(room.folder, tmp_path / "my #room.OBJ", triangles=20_000, config=COARSE)
    assert sorted(written) == sorted(tmp_path.iterdir()) and len(written) == 3
    obj, other = ReadMesh(written[0]), ReadMesh(glb)
    assert other.distances_m(obj.samples(1000)).max() < 1e-4
    frame, pose = room.held_out[1]
    (ours, is_hit), (theirs, _) = (each.picture(frame.camera, pose) for each in (obj, other))
    assert psnr_db(ours[is_hit], theirs[is_hit]) > 45


def test_three_js_draws_the_glb_as_the_camera_saw_the_room(room, glb, tmp_path):
    pytest.importorskip("selenium")
    from chromium import PROGRAMS, Browser

    if not all(PROGRAMS) or not THREE.is_dir():
        pytest.skip("Chromium, its driver and libjs-three are not installed")
    scripts = THREE / "three.min.js", THREE / "examples/js/loaders/GLTFLoader.js"
    (page := tmp_path / "page.html").write_text(
        "".join(f'<script src="{each.as_uri()}"></script>' for each in scripts)
    )
    frame, pose = room.held_out[1]
    y_up_from_map = np.array([[1, 0, 0, 0], [0, 0, 1, 0], [0, -1, 0, 0], [0, 0, 0, 1]])
    matrix = (y_up_from_map @ pose * (1, -1, -1, 1)).T.ravel().tolist()
    script = """
        const [file, matrix, fov, done] = arguments;
        const bytes = Uint8Array.from(atob(file), each => each.charCodeAt(0));
        new THREE.GLTFLoader().parse(bytes.buffer, "", ({scene}) => {
            const renderer = new THREE.WebGLRenderer({alpha: true});
            const camera = new THREE.PerspectiveCamera(fov, 4 / 3, 0.1, 20);
            camera.applyMatrix(new THREE.Matrix4().fromArray(matrix));
            Object.assign(renderer, {gammaOutput: true, gammaFactor: 2.2}).setSize(160, 120);
            renderer.render(scene, camera);
            done(renderer.domElement.toDataURL().split(",")[1]);
        }, error => done(String(error)));
    """
    with Browser() as browser:
        browser.open(page)
        fov_deg = 2 * np.degrees(np.arctan(60 / frame.camera.fy))
        png = browser.execute_async_script(
            script, b64encode(glb.read_bytes()).decode(), matrix, fov_deg
        )
        assert not browser.complaints()
    drawn = cv2.imdecode(np.frombuffer(b64decode(png), np.uint8), cv2.IMREAD_UNCHANGED)
    is_hit = drawn[..., 3] > 0  # with no light and no back faces
    assert is_hit.mean() > 0.85
    assert psnr_db(drawn[is_hit][:, 2::-1], frame.colour[is_hit], True) > 26


def test_a_cropped_mesh_with_a_resolution(room, tmp_path, capsys):
    crop = "--crop", 0, "-inf", 1.5, "inf", "inf", -1
    options = "--resolution", 0.05, "--triangles", 500, "--set", "volume.voxel_m=0.04"
    status, out, err = command(capsys, room.folder, "--to", tmp_path / "half.glb", *crop, *options)
    assert (status, out) == (0, f"Wrote {tmp_path / 'half.glb'}\n") and "of 50.0 mm" in err
    corners = ReadMesh(tmp_path / "half.glb").corners
    assert 400 < len(corners) <= 500
    assert abs(corners[..., 0].min()) < 0.06 and abs(corners[..., 2].max() - 1.5) < 0.06


def read_las(content):
    """By the offsets of LAS 1.2, since laspy wrote it."""
    start, _, kind, size, count = struct.unpack_from("<IIBHI", content, 96)
    assert (content[:4], content[24:26], kind, size) == (b"LASF", b"\1\2", 2, 26)
    scales, offsets = np.frombuffer(content, "<f8", 6, 131).reshape(2, 3)
    rows = np.frombuffer(content, np.dtype("3<i4, V8, 3<u2"), count, start)
    return rows["f0"] * scales + offsets, rows["f2"] / 65535


@pytest.mark.parametrize("suffix", ["ply", "pcd", "las"])
def test_clouds(room, suffix, tmp_path):
    (file,), ours = export_map(room.folder, tmp_path / f"room.{suffix}"), room.slam.cloud()
    if suffix == "las":
        points, colours = read_las(file.read_bytes())
    else:
        read = open3d.io.read_point_cloud(str(file))
        points, colours = read.points, np.asarray(read.colors)
        np.testing.assert_allclose(read.normals, ours.normals, atol=1e-6)
    np.testing.assert_allclose(points, ours.positions, atol=1e-4)
    np.testing.assert_allclose(255 * colours, ours.colours, atol=1e-6)


def test_a_cropped_cloud_has_one_point_in_each_cube(room, tmp_path):
    crop = -OPEN, 0, 0.5, OPEN, OPEN, 2
    (file,) = export_map(room.folder, tmp_path / "few.ply", crop=crop, resolution_m=0.25)
    whole = room.slam.cloud().positions
    inside = whole[(whole[:, 1] >= 0) & (whole[:, 2] >= 0.5) & (whole[:, 2] <= 2)]
    assert sorted(map(tuple, read_ply(file).positions // 0.25)) == sorted(
        {*map(tuple, inside // 0.25)}
    )


def test_the_nav2_map_is_the_run_s_grid_or_a_part_of_it(room, tmp_path):
    def read(name, **options):
        export_map(room.folder, tmp_path / name, "nav2", **options)
        description = yaml.safe_load((tmp_path / name / "grid.yaml").read_text())
        image = cv2.imread(str(tmp_path / name / description["image"]), cv2.IMREAD_UNCHANGED)
        return image[::-1], description["resolution"], description["origin"][:2]

    grid = room.slam.grid()
    for image, side_m, origin_m in (read("all"), part := read("part", crop=(0, 0, 0, 9, 1, 1))):
        centres_m = origin_m + side_m * (np.argwhere(image >= 0)[:, ::-1] + 0.5)
        assert ((image.ravel() == 0) == (grid.values_at(centres_m) == 100)).all()
        assert (image == 0).any() and (image == 254).any()
    assert part[2] == [0, 0] and len(part[0]) == 20
    assert read("coarse", resolution_m=0.2)[1] == 0.2


def wall_ends_m(dxf):
    """At a height of 2 m, above the furniture."""
    lines = ezdxf.readfile(dxf).modelspace().query('LINE[layer=="walls"]')
    return np.array([(end.x, end.y, 2) for each in lines for end in (each.dxf.start, each.dxf.end)])


def test_floor_plans_are_cropped_from_above_and_keep_their_floor(room, tmp_path):
    (dxf,), (svg,) = (export_map(room.folder, tmp_path / name) for name in ("a.dxf", "a.svg"))
    labels = [each.dxf.text for each in ezdxf.readfile(dxf).modelspace().query("TEXT")]
    assert len(labels) >= 4 and all(label in svg.read_text() for label in labels)
    whole = wall_ends_m(dxf)
    assert room.simulation.scene.distance(whole).max() < 0.03
    half = wall_ends_m(*export_map(room.folder, dxf, crop=(0, -OPEN, 0.5, OPEN, OPEN, 1)))
    assert whole[:, 0].min() < -1 and abs(half[:, 0].min()) < 0.1
    np.testing.assert_allclose(half.max(axis=0), whole.max(axis=0), atol=0.03)


# In a process of its own, since pycolmap's zlib crashes OpenCV's PNG writer.
READ_COLMAP = """
import json, sys, pycolmap
model = pycolmap.Reconstruction(sys.argv[1])
model.update_point_3d_errors()
shots = {
    image.name: [
        image.cam_from_world().inverse().matrix().tolist(),
        image.camera.params.tolist(),
        [[*point.xy, *model.points3D[point.point3D_id].color.tolist()] for point in image.points2D],
    ]
    for image in model.images.values()
}
print(json.dumps([model.compute_mean_reprojection_error(), model.num_points3D(), shots]))
"""


@pytest.mark.skipif(not find_spec("pycolmap"), reason="pycolmap is not installed")
@pytest.mark.parametrize("y_axis", [1, -1])
def test_colmap_and_nerfstudio_get_the_sharp_pictures(room, y_axis, tmp_path):
    """Three rows of five views, of which the middle one is blurred. ICL-NUIM's y axis is up."""
    shots = []
    for number in range(15):
        pose = room.poses[0].copy()
        pose[:3, 3] += pose[:3, :3] @ (0.4 * (number % 5 - 2), 0.4 * (number // 5 - 1), 0)
        frame = room.simulation.render(pose, number)
        colour = cv2.GaussianBlur(frame.colour, (0, 0), 3) if number == 7 else frame.colour
        images = {"depth": frame.depth[::y_axis].copy(), "colour": colour[::y_axis].copy()}
        camera = replace(frame.camera, fy=y_axis * frame.camera.fy)
        shots.append((replace(frame, camera=camera, **images), pose))
    saved(*zip(*shots, strict=True), tmp_path)
    export_map(tmp_path, out := tmp_path / "model", "colmap", resolution_m=0.08, config=COARSE)
    reader = sys.executable, "-c", READ_COLMAP, out / "sparse" / "0"
    error_px, count, read = json.loads(subprocess.check_output(reader))
    assert error_px < 0.01 and count > 500
    assert sorted(read) == [f"{number:05}.jpg" for number in range(15) if number != 7]

    described = json.loads((out / "transforms.json").read_text())
    assert len(open3d.io.read_point_cloud(str(out / described["ply_file_path"])).points) == count
    assert len(described["frames"]) == len(read) == len(list((out / "images").iterdir()))
    for each in described["frames"]:
        pose, intrinsics, points = map(np.array, read[Path(each["file_path"]).name])
        np.testing.assert_allclose(pose[:, 3], shots[int(Path(each["file_path"]).stem)][1][:3, 3])
        np.testing.assert_allclose(each["transform_matrix"][:3], pose * (1, -1, -1, 1), atol=1e-9)
        assert (
            [each[key] for key in ("fl_x", "fl_y", "cx", "cy")]
            == [*intrinsics]
            == [131.25, 131.25, 80, 60]
        )
        picture = cv2.imread(str(out / each["file_path"]))[..., ::-1]
        assert psnr_db(picture[tuple(points[:, 1::-1].astype(int).T)], points[:, 2:]) > 24
    with pytest.raises(ElasticFusionError, match="holds `images` already"):
        export_map(tmp_path, out, "colmap")


def test_colmap_s_pictures_end_where_a_narrower_colour_camera_s_do(room, tmp_path):
    slam = saved(room.frames[:1] * 4, room.poses[[0] * 4], tmp_path)
    (keyframe,) = keyframes = slam.backend.atlas.keyframes
    narrow = Calibration(colour=Optics(zoom=1.25, right=0.1))
    photo = replace(keyframe.photo, taken=replace(keyframe.photo.taken, calibration=narrow))
    keyframes[0] = replace(keyframe, photo=photo)
    slam.save(tmp_path)
    export_map(tmp_path, tmp_path, "colmap", config=COARSE)
    (shot,) = json.loads((tmp_path / "transforms.json").read_text())["frames"]
    assert cv2.imread(str(tmp_path / shot["file_path"])).shape == (shot["h"], shot["w"], 3)
    expected = 160 / 1.25, 120 / 1.25, (80 + 0.1 * shot["fl_x"]) / 1.25, 60 / 1.25
    assert [shot[key] for key in ("w", "h", "cx", "cy")] == pytest.approx(expected, abs=1)


def test_a_map_of_depth_alone_is_left_for_a_light_to_show(room, glb, tmp_path):
    saved([replace(room.frames[0], colour=None)] * 4, room.poses[[0] * 4], tmp_path)
    (grey,) = export_map(tmp_path, tmp_path / "grey.glb", config=COARSE)
    assert len(np.unique(ReadMesh(grey).texture)) == 1
    assert [b'"KHR_materials_unlit": {}' in each.read_bytes() for each in (glb, grey)] == [1, 0]


@pytest.mark.parametrize("model", ["tsdf", "submaps", "directional"])
def test_the_other_models_export_too(room, model, tmp_path):
    config = Config(mapping={"model": model}, volume={"voxel_m": 0.04})
    frames = [room.simulation.frame(index) for index in range(0, 48, 3)]
    mesh = saved(frames, room.poses[:48:3], tmp_path, config).mesh()
    full, frame, pose = (
        Triangles(mesh.vertices, mesh.triangles),
        room.simulation.frame(7),
        room.poses[7],
    )
    in_view = full.seen(full.corners, frame.camera, pose)[1].mean()
    (file,) = export_map(tmp_path, tmp_path / "room.glb", config=config)
    assert mean_psnr_db(ReadMesh(file), [(frame, pose)], max(in_view - 0.02, 0.5)) > 26

    distance_m, options = room.simulation.scene.distance, {"resolution_m": 0.1, "config": config}
    for to, name in (("a.pcd", None), ("a.dxf", None), ("nav2", "nav2"), ("colmap", "colmap")):
        export_map(tmp_path, tmp_path / to, name, crop=(0, -9, -1, 9, 9, 1.5), **options)
    for name in ("a.pcd", "colmap/points.ply"):
        points = np.asarray(open3d.io.read_point_cloud(str(tmp_path / name)).points)
        assert np.median(distance_m(points)) < 0.01 and 1.4 < points[:, 2].max() <= 1.5
    assert distance_m(wall_ends_m(tmp_path / "a.dxf")).max() < 0.03
    assert {0, 254} <= {*cv2.imread(str(tmp_path / "nav2" / "grid.pgm")).flat}


@pytest.mark.parametrize("name", ["version_1.efmap", "version_1_tsdf.efmap"])
def test_a_map_of_format_1_gives_what_it_can(name, tmp_path, caplog):
    (file,) = export_map(FIXTURES / name, tmp_path / "old.glb", config=COARSE)
    assert "only the map's own colours: for those, run again" in caplog.text
    mesh, light = Slam(COARSE, load=FIXTURES / name).mesh(), ReadMesh(file)
    camera, (pose, *_) = (
        simulate("room", width=80).camera,
        np.load(FIXTURES / name)["mapper/path/poses"],
    )
    colours, _ = Triangles(mesh.vertices, mesh.triangles).seen(
        mesh.colours[mesh.triangles], camera, pose
    )
    drawn, is_hit = light.picture(camera, pose)
    assert is_hit.mean() > 0.3 and psnr_db(drawn[is_hit], colours[is_hit]) > 28
    with pytest.raises(ElasticFusionError, match=r"no colour photos.*run again"):
        export_map(FIXTURES / name, tmp_path / "model", "colmap")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("a.stl", "a.stl tells no format: give one of ply, pcd"),
        ("a --format stl", "There is no format 'stl'"),
        ("a.ply --format glb", "a.ply is named as ply"),
        ("map.efmap --format ply", "is the map, or a result of its run"),
        ("map.ply", "is the map, or a result of its run"),
        (". --format glb", "is a folder: name a file"),
        ("map.ply --format nav2", "is named as ply"),
        ("map.efmap --format nav2", "map.efmap is not a folder"),
        ("a.ply --crop 0 0 0 1 1 0", "is no box"),
        ("a.ply --crop 0 0 nan 1 1 1", "is no box"),
        ("a.glb --crop 50 50 50 60 60 60", "holds nothing of the map, which reaches from -"),
        ("a.glb --crop -9 -9 1.3 9 9 1.302", "too little surface for a mesh"),
        ("a.svg --crop 50 50 50 60 60 60", "The crop holds no wall"),
        ("a --format nav2 --crop 50 50 50 60 60 60", "The grid would be empty"),
        ("a --format nav2 --resolution 0.001", "grid.resolution_m"),
        ("a.ply --resolution 5", "give 0.0005 to 1, in metres"),
        ("a.glb --triangles 0", "give 100 or more"),
        ("a.ply --part 2", "There is no part 2: give 1,"),
        ("a.las", "needs laspy, which does not load"),
        ("a.obj", "`pip install '.[export]'`"),
    ],
)
def test_bad_input_gets_one_message_and_changes_nothing(
    room, arguments, message, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr("elasticfusion_ros.core.progress._FIRST_S", np.inf)  # on a busy machine
    monkeypatch.chdir(tmp_path)
    for name in ("map.efmap", "map.ply"):
        shutil.copy(room.folder / "map.efmap", name)
    for name in ("laspy", "fast_simplification") if arguments in ("a.las", "a.obj") else ():
        monkeypatch.setitem(sys.modules, name, None)
    status, out, err = command(capsys, ".", "--to", *arguments.split())
    assert (status, out, err.count("\n")) == (2, "", 1) and message in err
    assert sorted(each.name for each in tmp_path.iterdir()) == ["map.efmap", "map.ply"]
    assert {each.read_bytes() for each in tmp_path.iterdir()} == {
        (room.folder / "map.efmap").read_bytes()
    }


def test_each_of_two_maps_that_never_merged_is_in_its_own_frame(room, tmp_path, caplog):
    saved(room.frames[:8], room.poses[:40:5], tmp_path)
    second, corridor = Slam(COARSE, load=tmp_path), simulate("corridor", width=160)
    for index in range(0, 36, 3):
        second.process(corridor.frame(index))
    second.save(tmp_path)
    (file,) = export_map(tmp_path, tmp_path / "corridor.glb", config=COARSE)
    assert "This is part 1 of 2 maps that never merged" in caplog.text
    assert mean_psnr_db(ReadMesh(file), [(corridor.frame(15), second.trajectory().poses[5])]) > 26
    (file,) = export_map(tmp_path, tmp_path / "room.ply", part=2)
    assert np.median(room.simulation.scene.distance(read_ply(file).positions)) < 0.01
