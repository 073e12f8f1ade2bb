"""Pages give back their bytes at any budget, on any thread, and whatever the disk does."""

import errno
import io
import shutil
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from elasticfusion_ros.core.paging import Page, PageFile, Pager
from elasticfusion_ros.core.state import checked_pages, page_array
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.saved_maps.container import pack, read_arrays, unpack, write_arrays


def content(seed, size=10_000):
    return np.random.default_rng(seed).bytes(size)


@pytest.mark.parametrize("budget_bytes", [0, 35_000, np.inf])
def test_threads_get_back_what_they_put_in(budget_bytes, tmp_path):
    pager = Pager(budget_bytes, str(tmp_path))
    shared = [pager.keep(content(seed, 997 * seed)) for seed in range(20)]

    def work(seed):
        own = pager.keep(content(seed))
        is_sound = shared[seed % 20].read().tobytes() == content(seed % 20, 997 * (seed % 20))
        return is_sound and own.read(once=True).tobytes() == content(seed)

    with ThreadPoolExecutor(4) as threads:
        assert all(threads.map(work, range(400)))
    report = pager.report()
    assert report["pages_mb"] == 0.2 and report["problem"] is None
    assert report["file_mb"] <= 0.3  # the room of the 4 MB that were dropped is used again
    assert (report["read"] > 0) == (budget_bytes < np.inf) and not list(tmp_path.iterdir())


def test_the_least_recently_used_goes_first():
    pager = Pager(25_000)
    first, second = pager.keep(content(1)), pager.keep(content(2))
    first.read(), second.read(once=True)
    third = pager.keep(content(3))
    first.read(), third.read()
    assert pager.report()["read"] == 0
    second.read(once=True), first.read(), third.read()
    assert pager.report()["read"] == 1


@pytest.mark.parametrize("fault", ["filling", "nearly full", "missing"])
def test_a_disk_that_takes_no_more_gives_one_warning_and_loses_nothing(
    fault, tmp_path, monkeypatch, caplog
):
    pager, write = Pager(0, str(tmp_path / "swap")), PageFile.write

    def write_half(self, offset, data):
        write(self, offset, data[: len(data) // 2])
        raise OSError(errno.ENOSPC, "No space left on device")

    if fault != "missing":
        pager.folder.mkdir()
    with monkeypatch.context() as patch:
        usage = shutil.disk_usage(tmp_path)._replace(free=20_000 if "full" in fault else 1e12)
        patch.setattr(shutil, "disk_usage", lambda _: usage)
        if fault == "filling":
            patch.setattr(PageFile, "write", write_half)
        pages = [pager.keep(content(seed)) for seed in range(30)]
    assert caplog.messages == [pager.problem] and "volume.swap_folder" in pager.problem
    assert pager.report()["memory_mb"] == 0.3
    pager.folder.mkdir(exist_ok=True)
    pages.append(pager.keep(content(30)))
    assert pager.report()["memory_mb"] == 0
    assert [page.read().tobytes() for page in pages] == [content(seed) for seed in range(31)]


def test_pages_are_saved_and_loaded_without_all_being_in_memory(tmp_path):
    pager, file = Pager(0), tmp_path / "arrays"
    pages = [pager.keep(content(seed, 200_000)) for seed in range(100)] + [Page()]
    tracemalloc.start()
    with file.open("wb") as stream:
        write_arrays(stream, {"a": np.arange(3), "pages": page_array(pages), "z": page_array([])})
    with file.open("rb") as stream:
        state = read_arrays(stream, lazily=True)
    loaded = [pager.keep(page) for page in checked_pages(state, "pages", 101)]
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    file.write_bytes(b"")
    assert peak_bytes < 4e6 and loaded == pages and loaded[0] != pages[1]
    assert sorted(state) == ["a", "pages", "z"] and checked_pages(state, "z") == []


def test_damaged_pages_are_refused(tmp_path):
    blob, file = pack({"pages": page_array([Page(content(1))])}), tmp_path / "arrays"
    assert list(unpack(blob)["pages"]) == [Page(content(1))]
    file.write_bytes(blob.replace(content(1)[-8:], bytes(8)))
    with file.open("rb") as stream, pytest.raises(InputError, match="damaged"):
        read_arrays(stream, lazily=True)
    wrong = pack({"pages.sizes": np.array([5, 2]), "pages": np.zeros(6, np.uint8)})
    with pytest.raises(InputError, match="sizes of pages"):
        read_arrays(io.BytesIO(wrong))
