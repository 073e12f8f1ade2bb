import pytest
from hypothesis import given
from hypothesis import strategies as st

from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.sources.text import read_table

numbers = st.floats(allow_nan=False, allow_infinity=False)


@given(
    rows=st.lists(st.lists(numbers, min_size=2, max_size=5), min_size=1, max_size=4),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n", "  # remark\n"]),
    separator=st.sampled_from([" ", "   ", "\t", ",", ", ", ";"]),
    header=st.sampled_from(["", "# caméra", "Title", "time,x"]),
    quote=st.sampled_from(["", '"']),
)
def test_a_table_reads_the_same_however_it_was_saved(
    tmp_path_factory, rows, encoding, newline, separator, header, quote
):
    lines = [separator.join(f"{quote}{value!r}{quote}" for value in row) for row in rows]
    path = tmp_path_factory.getbasetemp() / "table.txt"
    path.write_bytes(newline.join([header, *lines]).encode(encoding))
    assert [row.numbers("") for row in read_table(path).rows] == rows


@pytest.mark.parametrize(
    ("line", "values"),
    [
        ("525,5;525;-1,5e2", [525.5, 525, -150]),
        ("525,5 319,5", [525.5, 319.5]),
        ("525,5", [525, 5]),
        ("[[1.5, 2], [3, 4]]", [1.5, 2, 3, 4]),
    ],
)
def test_commas(tmp_path, line, values):
    (tmp_path / "table").write_text(line)
    assert read_table(tmp_path / "table").rows[0].numbers("") == values


def test_a_bad_line_is_named(tmp_path):
    (tmp_path / "table").write_text("# header\n1 2\n\nl 2\n")
    with pytest.raises(InputError, match=r"Line 4 of .*table reads 'l 2': write two numbers"):
        [row.numbers("two numbers") for row in read_table(tmp_path / "table").rows]


def test_missing_binary_and_huge_files_are_refused(tmp_path):
    path = tmp_path / "table"
    with pytest.raises(InputError, match="No such file"):
        read_table(path)
    path.write_bytes(b"\x89PNG\0\0\0\rIHDR")
    with pytest.raises(InputError, match="binary"):
        read_table(path)
    with path.open("wb") as file:
        file.truncate(65 << 20)
    with pytest.raises(InputError, match="over 64 MB"):
        read_table(path)
