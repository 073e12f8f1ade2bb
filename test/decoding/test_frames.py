"""Messages are built here byte by byte, from the descriptions of their formats."""

import array
import struct
import zlib
from types import SimpleNamespace as Fields

import cv2
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from elasticfusion_ros.core.geometry.transforms import from_twist
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding import FrameDecoder, is_rectified
from elasticfusion_ros.io.decoding.depth_png import decode_depth_png
from elasticfusion_ros.io.decoding.images import colour_array, depth_array

RANDOM = np.random.default_rng(0)
MILLIMETRES = RANDOM.integers(500, 4000, (48, 64)).astype(np.uint16)
MILLIMETRES[10:20, 5:30] = 0
RGB = RANDOM.integers(0, 256, (48, 64, 3)).astype(np.uint8)
decode = FrameDecoder().decode


def header(frame="optical", nanosec=250_000_000):
    return Fields(stamp=Fields(sec=7, nanosec=nanosec), frame_id=frame)


def image(samples, encoding, padding=0, big=False, **where):
    stored = samples.astype(samples.dtype.newbyteorder(">" if big else "<"))
    rows = [row.tobytes() + b"\xee" * padding for row in stored]
    return Fields(
        header=header(**where),
        height=len(rows),
        width=samples.shape[1],
        encoding=encoding,
        is_bigendian=int(big),
        step=len(rows[0]),
        data=array.array("B", b"".join(rows)),
    )


def compressed(description, data):
    return Fields(header=header(), format=description, data=np.frombuffer(data, np.uint8))


def png(samples):
    return cv2.imencode(".png", samples)[1].tobytes()


def info(width=64, height=48, f=60.0, **changes):
    cx, cy = (width - 1) / 2, (height - 1) / 2
    fields = {
        "header": header(),
        "width": width,
        "height": height,
        "distortion_model": "plumb_bob",
        "d": [0.0] * 5,
        "k": [f, 0, cx, 0, f, cy, 0, 0, 1],
        "p": [f, 0, cx, 0, 0, f, cy, 0, 0, 0, 1, 0],
        "binning_x": 0,
        "binning_y": 0,
        "roi": Fields(x_offset=0, y_offset=0, width=0, height=0),
    }
    return Fields(**fields | changes)


def rvl(samples):
    pixels, numbers, previous = samples.ravel().tolist(), [], 0
    while pixels:
        zeros = next((at for at, value in enumerate(pixels) if value), len(pixels))
        pixels = pixels[zeros:]
        count = [*pixels, 0].index(0)
        numbers += [zeros, count]
        for value in pixels[:count]:
            step, previous = value - previous, value
            numbers.append(2 * step if step >= 0 else -2 * step - 1)
        pixels = pixels[count:]
    digits = ""
    for number in numbers:
        while number > 7:
            digits, number = f"{digits}{8 | number & 7:x}", number >> 3
        digits += str(number)
    words = [int(digits[at : at + 8].ljust(8, "0"), 16) for at in range(0, len(digits), 8)]
    return struct.pack(f"<{2 + len(words)}I", *samples.shape[::-1], *words)


DEPTH, COLOUR = image(MILLIMETRES, "16UC1"), image(RGB, "rgb8", nanosec=253_000_000)


def test_a_plain_pair_is_not_copied():
    frame = decode(DEPTH, COLOUR, info())
    assert (frame.stamp, frame.colour_stamp, frame.metres_per_unit) == (7.25, 7.253, 0.001)
    assert np.shares_memory(frame.depth, np.frombuffer(DEPTH.data, np.uint8))
    assert np.shares_memory(frame.colour, np.frombuffer(COLOUR.data, np.uint8))


@pytest.mark.parametrize("padding", [0, 3])
@pytest.mark.parametrize("big", [False, True])
@pytest.mark.parametrize("encoding", ["16UC1", "mono16", "32FC1"])
def test_depth_encodings(encoding, big, padding):
    samples = MILLIMETRES if "16" in encoding else (MILLIMETRES / 1000).astype(np.float32)
    frame = decode(image(samples, encoding, padding, big), None, info())
    assert frame.depth.dtype.isnative
    np.testing.assert_allclose(frame.depth * frame.metres_per_unit, MILLIMETRES / 1000, 1e-6)


@pytest.mark.parametrize("padding", [0, 5])
@pytest.mark.parametrize("encoding", ["rgb8", "bgr8", "rgba8", "bgra8"])
def test_colour_encodings(encoding, padding):
    samples = np.dstack([RGB, RGB[..., 0]])[..., ["rgba".index(name) for name in encoding[:-1]]]
    np.testing.assert_array_equal(colour_array(image(samples, encoding, padding)), RGB)


def test_grey_and_bayer():
    np.testing.assert_array_equal(colour_array(image(RGB[..., 0], "mono8")), RGB[..., [0, 0, 0]])
    for pattern in ("rggb", "bggr", "gbrg", "grbg"):
        cell = np.uint8([{"r": 200, "g": 100, "b": 10}[name] for name in pattern]).reshape(2, 2)
        colour = colour_array(image(np.tile(cell, (4, 4)), f"bayer_{pattern}8"))
        assert colour[4, 4].tolist() == [200, 100, 10]


@pytest.mark.parametrize("description", ["rgb8; png compressed bgr8", "png", ""])
def test_compressed_colour(description):
    np.testing.assert_array_equal(colour_array(compressed(description, png(RGB[..., ::-1]))), RGB)


@pytest.mark.parametrize(("codec", "pack"), [("", png), (" png", png), (" rvl", rvl)])
def test_compressed_depth(codec, pack):
    message = compressed(f"16UC1; compressedDepth{codec}", b"\xab" * 12 + pack(MILLIMETRES))
    np.testing.assert_array_equal(depth_array(message), MILLIMETRES)

    gain, offset = 10100.0, 1 - 1010.0
    metres = np.where(MILLIMETRES > 0, MILLIMETRES / 1000, np.nan)
    samples = np.nan_to_num(gain / metres + offset).astype(np.uint16)
    data = struct.pack("<iff", 0, gain, offset) + pack(samples)
    decoded = depth_array(compressed(f"32FC1; compressedDepth{codec}", data))
    np.testing.assert_allclose(decoded, metres, atol=0.002)


def test_rvl_worked_by_hand():
    data = bytes(12) + struct.pack("<II", 4, 1) + bytes.fromhex("0010A122")
    assert depth_array(compressed("16UC1; compressedDepth rvl", data)).tolist() == [[0, 0, 5, 4]]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(arrays(np.uint16, (3, 5)), st.integers(1, 30))
def test_rvl_is_exact_or_refused(samples, cut):
    data = bytes(12) + rvl(samples)
    assert (depth_array(compressed("16UC1; compressedDepth rvl", data)) == samples).all()
    with pytest.raises(InputError):
        depth_array(compressed("16UC1; compressedDepth rvl", data[:-cut]))


def test_region_of_interest_binning_and_ros_1_names():
    full = info(640, 480, 500.0, binning_x=2, binning_y=2)
    full.roi = Fields(x_offset=256, y_offset=192, width=128, height=96)
    ros1 = Fields(**{k.upper() if len(k) == 1 else k: v for k, v in vars(full).items()})
    for message in (full, ros1):
        camera = decode(DEPTH, COLOUR, message).camera
        assert (camera.fx, camera.fy, camera.cx, camera.cy) == (250, 250, 31.75, 23.75)


def test_colour_larger_than_depth():
    large = image(RGB.repeat(2, 0).repeat(2, 1), "rgb8")
    frame = decode(DEPTH, large, info(128, 96, 120.0))
    assert frame.camera == decode(DEPTH, COLOUR, info()).camera
    np.testing.assert_array_equal(frame.colour, RGB)


def wall(x, y):
    """The depth of a slanted wall along the ray (x, y, 1)."""
    return 2 / (1 + 0.4 * x + 0.2 * y)


def pinhole_rays(width, height, f):
    rows, columns = np.indices((height, width))
    return (columns - (width - 1) / 2) / f, (rows - (height - 1) / 2) / f


@pytest.mark.parametrize("model", ["plumb_bob", "rational_polynomial", "equidistant"])
def test_distortion_is_removed(model):
    x, y = pinhole_rays(160, 120, 150.0)
    seen = np.hypot(x, y)
    radii = np.linspace(0, 2, 4000)
    d, bent = {
        "plumb_bob": ([0.3, 0, 0, 0, 0], radii * (1 + 0.3 * radii**2)),
        "rational_polynomial": ([0, 0, 0, 0, 0, 0.2, 0, 0], radii / (1 + 0.2 * radii**2)),
        "equidistant": ([0, 0, 0, 0], np.arctan(radii)),
    }[model]
    stretch = np.interp(seen, bent, radii) / seen
    distorted = wall(x * stretch, y * stretch).astype(np.float32)
    grey = image(np.uint8(distorted * 70), "mono8")
    messages = image(distorted, "32FC1"), grey, info(160, 120, 150.0, distortion_model=model, d=d)
    frame = decode(*messages)
    valid = frame.depth > 0
    assert valid.mean() > 0.8
    # Half a pixel on the steepest part of the wall is 8 mm, and the fisheye stretches it by 1.45.
    assert np.abs(frame.depth - wall(x, y))[valid].max() < 0.012
    assert np.abs(frame.colour[..., 0] - 70 * wall(x, y))[valid].max() < 2
    assert np.abs(distorted - wall(x, y)).max() > 0.04
    np.testing.assert_array_equal(FrameDecoder(rectified=True).decode(*messages).depth, distorted)


def test_registration_moves_a_wall_into_the_colour_camera():
    colour_from_depth = from_twist(np.array([0.05, 0.01, 0.02, 0.02, -0.03, 0.01]))
    millimetres = np.rint(1000 * wall(*pinhole_rays(160, 120, 100.0))).astype(np.uint16)
    millimetres[0, 0] = 65535
    depth = image(millimetres, "16UC1", frame="depth")
    extras = {"depth_info": info(160, 120, 100.0), "colour_from_depth": colour_from_depth}
    colour = image(np.zeros((180, 320, 3), np.uint8), "rgb8")
    frame = decode(depth, colour, info(320, 180, 240.0), **extras)

    normal = colour_from_depth[:3, :3] @ [0.4, 0.2, 1]
    x, y = pinhole_rays(160, 90, 120.0)
    truth = (2 + normal @ colour_from_depth[:3, 3]) / (normal[0] * x + normal[1] * y + normal[2])
    valid = frame.depth > 0
    assert valid.mean() > 0.97
    assert np.abs(frame.depth * frame.metres_per_unit - truth)[valid].max() < 0.015
    assert decode(depth, None, info(320, 180, 240.0), **extras).camera == frame.camera


@pytest.mark.parametrize("dtype", [np.uint16, np.float32])
def test_in_registering_a_near_thing_hides_what_lies_behind_and_leaves_a_shadow(dtype):
    scale = 1000 if dtype is np.uint16 else 1
    readings = np.full((48, 64), 4.0 * scale, dtype)
    readings[:, 20:30], readings[40:] = scale, 0 if dtype is np.uint16 else np.nan
    depth = image(readings, "16UC1" if dtype is np.uint16 else "32FC1", frame="depth")
    move = from_twist(np.array([4 / 30, 0, 0, 0, 0, 0]))  # 8 pixels at 1 m, and 2 at 4 m
    frame = decode(depth, COLOUR, info(), depth_info=info(), colour_from_depth=move)
    row = np.repeat([0, 4, 0, 1, 4], [2, 20, 6, 10, 26])
    np.testing.assert_array_equal(frame.depth[:40], np.tile(scale * row, (40, 1)))
    assert frame.depth.dtype == dtype and not frame.depth[40:].any()


def grey_png(rows, width, interlaced=0):
    """Of rows that are filtered already. Its data are cut into two chunks."""
    head = struct.pack(">II5B", width, len(rows), 16, 0, 0, 0, interlaced)
    data = zlib.compress(rows.tobytes())
    chunks = b"IHDR" + head, b"tEXta\0b", b"IDAT" + data[:5], b"IDAT" + data[5:], b"IEND"
    framed = (struct.pack(f">I{len(c)}sI", len(c) - 4, c, zlib.crc32(c)) for c in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(framed)


@pytest.mark.parametrize(("width", "spread"), [(1, 256), (37, 256), (64, 3)])
def test_the_quick_png_decoder_gives_opencvs_samples_under_every_filter(width, spread):
    rows = np.random.default_rng(width).integers(0, spread, (100, 1 + 2 * width), np.uint8)
    rows[:, 0] = np.random.default_rng(spread).integers(0, 5, 100)
    for first in range(5):
        rows[0, 0] = first
        file = grey_png(rows, width)
        expected = cv2.imdecode(np.frombuffer(file, np.uint8), cv2.IMREAD_UNCHANGED)
        np.testing.assert_array_equal(decode_depth_png(file), expected)


def test_the_quick_png_decoder_leaves_other_and_damaged_files_to_opencv():
    rows = np.ones((4, 9), np.uint8)
    file = grey_png(rows, 4)
    assert decode_depth_png(file) is not None
    others = [png(RGB), grey_png(rows, 4, 1), grey_png(5 * rows, 4)]
    others += [grey_png(rows, 3), grey_png(rows, 5)]
    others += [file[:end] for end in range(len(file))]
    others += [file[:at] + bytes([file[at] ^ 1]) + file[at + 1 :] for at in range(8, len(file))]
    assert all(decode_depth_png(each) is None for each in others)


HUGE_PNG = png(MILLIMETRES)[:16] + struct.pack(">II", 60000, 60000) + png(MILLIMETRES)[24:]
JPEG = cv2.imencode(".jpg", RGB)[1].tobytes()
HUGE_JPEG = JPEG.replace(struct.pack(">HH", 48, 64), struct.pack(">HH", 30000, 30000), 1)


@pytest.mark.parametrize(
    ("depth", "colour", "camera_info", "cause"),
    [
        (DEPTH, COLOUR, info(f=0.0), "zero intrinsics: calibrate"),
        (DEPTH, COLOUR, info(f=np.nan), "not those of a camera"),
        (DEPTH, COLOUR, info(128, 48), "for images of 128x48"),
        (DEPTH, COLOUR, info(distortion_model="mei", d=[1.0]), "'mei'"),
        (image(RGB[..., 0], "mono8"), COLOUR, info(), "8-bit"),
        (compressed("jpeg", JPEG), COLOUR, info(), "8-bit"),
        (DEPTH, DEPTH, info(), "colour topic"),
        (image(MILLIMETRES, "16UC1", frame="ir"), COLOUR, info(), "'ir'.*align_depth"),
        (image(MILLIMETRES[:32], "16UC1"), COLOUR, info(), "64x32.*not registered"),
        (Fields(**vars(DEPTH) | {"height": 49}), COLOUR, info(), "too few"),
        (Fields(**vars(DEPTH) | {"width": 0}), COLOUR, info(), "0x48"),
        (compressed("16UC1; compressedDepth", bytes(12) + HUGE_PNG), None, info(), "60000x60000"),
        (compressed("16UC1; compressedDepth rvl", b"\xff" * 24), None, info(), "8192"),
        (compressed("16UC1; png compressed", b""), None, info(), "empty"),
        (DEPTH, compressed("jpeg", HUGE_JPEG), info(), "30000x30000"),
        (DEPTH, compressed("jpeg", JPEG[:-200]), info(), "damaged"),
    ],
)
def test_faults_name_their_cause(depth, colour, camera_info, cause):
    with pytest.raises(InputError, match=cause):
        decode(depth, colour, camera_info)


def test_the_identity_vouches_for_registration():
    depth = image(MILLIMETRES, "16UC1", frame="other")
    assert (decode(depth, COLOUR, info(), colour_from_depth=np.eye(4)).depth == MILLIMETRES).all()


def test_rectified_topics():
    assert is_rectified("/zed/rgb/image_rect_color") and is_rectified("/rgb/color/rect/image")
    assert not is_rectified("/direct/color/image_raw")


@pytest.mark.parametrize("encoding", ["rgb8", "bgr8", "rgba8", "bgra8"])
def test_tiff_keeps_the_order_of_its_channels(encoding):
    samples = np.dstack([RGB, np.full((48, 64), 255, np.uint8)])
    tiff = cv2.imencode(".tiff", samples[..., ["rgba".index(c) for c in encoding[:-1]]])[1]
    message = compressed(f"{encoding}; tiff compressed ", tiff.tobytes())
    np.testing.assert_array_equal(colour_array(message), RGB)


@pytest.mark.parametrize(("full", "factor"), [((640, 480), 3), ((848, 480), 3), ((1280, 720), 7)])
@pytest.mark.parametrize("has_colour", [False, True])
def test_decimated_depth_with_the_camera_info_of_its_full_size(full, factor, has_colour):
    width, height = (side // factor for side in full)
    padded = np.pad(np.ones((height, width), np.uint16), ((0, -height % 4), (0, -width % 4)))
    colour = image(np.zeros((*full[::-1], 3), np.uint8), "rgb8") if has_colour else None
    frame = decode(image(padded, "16UC1"), colour, info(*full, 600.0))
    assert frame.depth.shape == (height, width) and frame.depth.all()
    assert frame.camera.fx == pytest.approx(600 / factor, rel=0.005)


@pytest.mark.parametrize("bits", [8, 12, 16])
def test_live_infrared_is_scaled_steadily_once_it_is_lit(bits):
    lit, decoder = RGB[..., 0].astype(np.uint16) << bits - 8, FrameDecoder()
    nearer = np.where(np.arange(64) < 32, lit, 2**bits - 1).astype(np.uint16)
    images = image(lit.clip(0, 2), "mono16"), image(lit, "16UC1"), compressed("png", png(nearer))
    _, first, second = (decoder.decode(DEPTH, each, info()).colour for each in images)
    assert np.corrcoef(first[..., 0].ravel(), lit.ravel())[0, 1] > 0.98 and first.max() > 180
    np.testing.assert_array_equal(first[:, :32], second[:, :32])
