"""The memory setting changes where a map lies, and nothing else."""

import io

import numpy as np
import pytest

from elasticfusion_ros import Config, Slam, results
from elasticfusion_ros.io.exports import ply
from elasticfusion_ros.io.saved_maps import pack, read_map
from elasticfusion_ros.simulation import simulate


@pytest.fixture(scope="module")
def frames():
    room = simulate("room", width=160)
    return [room.frame(index) for index in range(0, 120, 3)]


def mapped(frames, memory_mb, **options):
    slam = Slam(Config(mapping={"memory_mb": memory_mb}, compute={"threads": 2}), **options)
    for frame in frames:
        slam.process(frame)
    return slam


def test_a_map_that_lies_on_disk_is_made_saved_and_loaded_alike(frames, tmp_path):
    files = {}
    for memory_mb in (0.001, 100):
        first = mapped(frames, memory_mb)
        first.save(file := tmp_path / f"{memory_mb}.efmap")
        second = mapped(frames[:10], memory_mb, load=file)
        second.save(file)
        paging = second.report()["paging"]
        assert second.report()["joined"] and paging["pages_mb"] > 0.3
        assert paging["memory_mb"] <= memory_mb and (paging["read"] > 0) == (memory_mb < 1)
        files[memory_mb] = pack(read_map(file).arrays), second.grid().cells.tobytes()
    assert files[0.001] == files[100]


def test_a_large_cloud_waits_on_disk_and_the_page_gets_a_share(frames, tmp_path, monkeypatch):
    monkeypatch.setattr(ply, "_ROWS_IN_MEMORY", 1000)
    monkeypatch.setattr(results, "MAX_POINTS", 2000)
    slam = mapped(frames, 100)
    slam.export(tmp_path)
    ply.write_ply(whole := io.BytesIO(), cloud := slam.cloud())
    assert (tmp_path / "map.ply").read_bytes() == whole.getvalue()
    assert slam.report()["paging"]["written"] > 0 and np.isfinite(cloud.positions).all()
    assert "Thinned to 2,000 points" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize("model", ["surfels", "tsdf", "directional"])
def test_a_folder_that_cannot_be_written_is_named_at_the_start(model, tmp_path, caplog):
    Slam(Config(mapping={"model": model}, volume={"swap_folder": str(tmp_path)}))
    assert "swap_folder" not in caplog.text
    Slam(Config(mapping={"model": model}, volume={"swap_folder": str(tmp_path / "missing")}))
    assert caplog.text.count("set volume.swap_folder to a writable folder") == 1
