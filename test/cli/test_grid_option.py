import cv2
import numpy as np
from scipy.spatial.transform import Rotation


def test_a_run_says_how_it_was_levelled_and_writes_a_grid(elasticfusion, recording, out):
    ran = elasticfusion("run", recording, "-o", out, "--grid", "--set", "grid.resolution_m=0.1")
    assert "Levelled by the floor" in ran.out
    assert "resolution: 0.1" in (out / "grid.yaml").read_text()
    greys = cv2.imread(str(out / "grid.pgm"), cv2.IMREAD_UNCHANGED)
    assert set(np.unique(greys)) == {0, 205, 254}


def test_up_names_the_axis_and_refuses_any_other_word(elasticfusion, recording, out):
    assert elasticfusion("run", recording, "-o", out, "--up", "-y", "--max-frames", 2).status == 0
    assert '"up": "-y"' in (out / "report.json").read_text()
    refused = elasticfusion("run", recording, "-o", out, "--up", "north")
    assert refused.status == 2 and "'-y'" in refused.err


def test_a_grid_from_poses_with_y_up_is_warned_of(elasticfusion, recording, out):
    rows, turn = np.loadtxt(recording / "groundtruth.txt"), Rotation.from_euler("x", -np.pi / 2)
    turned = turn.apply(rows[:, 1:4]), (turn * Rotation.from_quat(rows[:, 4:])).as_quat()
    np.savetxt(poses := out.with_name("poses.txt"), np.column_stack([rows[:, 0], *turned]))
    ran = elasticfusion("run", recording, "-o", out, "--grid", "--poses", poses)
    assert "set --up to y" in " ".join(ran.err.split())
