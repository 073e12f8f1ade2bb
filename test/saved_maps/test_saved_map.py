"""The file: what opens, what is refused, and what survives a failure."""

import io
import json
import signal
import subprocess
import sys
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from elasticfusion_ros import Slam
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.saved_maps import pack, read_map, unpack, write_map
from elasticfusion_ros.maps.registry import MODELS

# Never write these files again: they stand for the maps that users have.
VERSION_1 = Path(__file__).with_name("version_1.efmap")
EXPECTED = json.loads(VERSION_1.with_suffix(".json").read_text())


@pytest.mark.parametrize("model", MODELS)
def test_a_map_of_version_2_is_saved_whole(tmp_path, model, unpaged, is_kept):
    file = VERSION_1.with_stem(f"version_2_{model}")
    slam = Slam(load=file)
    slam.save(tmp_path)
    old, new = read_map(file).arrays, read_map(tmp_path).arrays
    new |= unpaged(tmp_path)
    assert slam.surfel_count > 0
    assert [name for name in old if not is_kept(old[name], new[name])] == []


def test_numpy_alone_opens_it():
    with np.load(VERSION_1, allow_pickle=False) as file:
        assert json.loads(file["description"].tobytes())["version"] == 1
        assert (file["mapper/model/surfels"]["confidence"] >= 2).sum() == EXPECTED["surfels"]


@given(arrays.arrays(arrays.scalar_dtypes(), arrays.array_shapes(min_dims=0, min_side=0)))
def test_any_plain_array_comes_back(array):
    back = unpack(pack({"a/b": array.T}))["a/b"]
    assert (back.dtype, back.shape) == (array.dtype, array.T.shape)
    assert back.tobytes() == array.T.tobytes()


@given(st.data())
def test_a_cut_or_a_flipped_bit_is_refused_or_harmless(tmp_path_factory, data):
    whole, file = VERSION_1.read_bytes(), tmp_path_factory.getbasetemp() / "hurt.efmap"
    anywhere, in_the_index = st.integers(0, len(whole) - 1), st.integers(-2000, -1)
    place = data.draw(anywhere | in_the_index)
    file.write_bytes(whole[:place])
    with pytest.raises(InputError, match=r"cut short|not a saved map"):
        read_map(file)
    hurt = bytearray(whole)
    hurt[place] ^= 1 << data.draw(st.integers(0, 7))
    file.write_bytes(hurt)
    try:
        slam = Slam(load=file)
    except InputError as error:
        assert "hurt.efmap" in str(error)
    else:  # such as a date in the archive's index
        assert pack(read_map(file).arrays) == pack(read_map(VERSION_1).arrays)
        assert slam.surfel_count == EXPECTED["surfels"]


def test_a_newer_version_is_refused(tmp_path):
    saved = read_map(VERSION_1)
    write_map(tmp_path, replace(saved, description={**saved.description, "version": 99}))
    with pytest.raises(InputError, match="newer release: upgrade"):
        Slam(load=tmp_path)


def test_other_files_are_refused(tmp_path):
    (tmp_path / "map.ply").write_text("ply\n")
    np.savez(tmp_path / "other.npz", a=np.arange(3))
    for name in ("map.ply", "other.npz"):
        with pytest.raises(InputError, match="not a saved map"):
            read_map(tmp_path / name)
    with pytest.raises(InputError, match="No such file"):
        read_map(tmp_path)


@pytest.mark.parametrize(("descr", "shape"), [("<f8", (10**12,)), ("|O", (1,))])
def test_a_huge_or_pickled_array_is_refused_unread(descr, shape):
    blob = io.BytesIO()
    with zipfile.ZipFile(blob, "w") as archive, archive.open("a.npy", "w") as member:
        header = {"descr": descr, "fortran_order": False, "shape": shape}
        np.lib.format.write_array_header_1_0(member, header)
        member.write(bytes(8))
    with pytest.raises(InputError, match="damaged"):
        unpack(blob.getvalue())


def spoil_surfel(state):
    state["model/surfels"]["radius_m"][0, 0] = np.nan


@pytest.mark.parametrize(
    "spoil",
    [
        spoil_surfel,
        lambda state: state.pop("graph/edges"),
        lambda state: state["path/stretches"]["keyframe"].fill(10**6),
        lambda state: state["keyframes/cameras"].fill(500),
        lambda state: state["graph/edges"]["second"].fill(7),
    ],
)
def test_arrays_that_do_not_fit_together_are_refused(tmp_path, spoil):
    saved = read_map(VERSION_1)
    spoil(saved.arrays)
    write_map(tmp_path, saved)
    with pytest.raises(InputError, match=r"Cannot open .* the array"):
        Slam(load=tmp_path)


FAILING_WRITER = """
import resource, signal, sys
from elasticfusion_ros.errors import OutputError
from elasticfusion_ros.io.saved_maps import read_map, write_map
saved = read_map(sys.argv[1])
signal.signal(signal.SIGXFSZ, getattr(signal, sys.argv[2]))
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, 50_000))
try:
    write_map(sys.argv[1], saved)
except OutputError:
    sys.exit(2)
"""


@pytest.mark.parametrize(("action", "status"), [("SIG_IGN", 2), ("SIG_DFL", -signal.SIGXFSZ)])
def test_a_full_disk_or_a_kill_in_mid_write_leaves_the_old_file(tmp_path, action, status):
    """A limit on file size fails the write like a full disk; by default its signal kills."""
    file = tmp_path / "map.efmap"
    file.write_bytes(VERSION_1.read_bytes())
    writer = subprocess.run([sys.executable, "-B", "-c", FAILING_WRITER, file, action])
    assert writer.returncode == status
    assert file.read_bytes() == VERSION_1.read_bytes()
    write_map(file, read_map(file))
    assert list(tmp_path.iterdir()) == [file]
