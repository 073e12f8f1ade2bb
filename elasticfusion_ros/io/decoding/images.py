"""Image and CompressedImage messages as arrays of depth and of RGB colour."""

import struct
from collections.abc import Callable
from typing import Any

import cv2
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding import zstd_transport
from elasticfusion_ros.io.decoding.codecs import check_size, decode_colour, decode_file
from elasticfusion_ros.io.decoding.fields import Message

ToArray = Callable[[Message], NDArray[Any]]

# Each encoding's sample type and number of channels.
_DEPTH_LAYOUTS = {"16uc1": ("u2", 1), "mono16": ("u2", 1), "32fc1": ("f4", 1), "64fc1": ("f8", 1)}
# Each 8-bit encoding's number of channels, and what makes it RGB.
_COLOUR_LAYOUTS = {
    "rgb8": (3, None),
    "bgr8": (3, cv2.COLOR_BGR2RGB),
    "8uc3": (3, cv2.COLOR_BGR2RGB),
    "rgba8": (4, cv2.COLOR_RGBA2RGB),
    "bgra8": (4, cv2.COLOR_BGRA2RGB),
    "8uc4": (4, cv2.COLOR_BGRA2RGB),
    "mono8": (1, cv2.COLOR_GRAY2RGB),
    "8uc1": (1, cv2.COLOR_GRAY2RGB),
    "yuv422": (2, cv2.COLOR_YUV2RGB_UYVY),
    "uyvy": (2, cv2.COLOR_YUV2RGB_UYVY),
    "yuv422_yuy2": (2, cv2.COLOR_YUV2RGB_YUY2),
    "yuyv": (2, cv2.COLOR_YUV2RGB_YUY2),
    # OpenCV names a Bayer pattern by its second row.
    "bayer_rggb8": (1, cv2.COLOR_BayerBG2RGB),
    "bayer_bggr8": (1, cv2.COLOR_BayerRG2RGB),
    "bayer_gbrg8": (1, cv2.COLOR_BayerGR2RGB),
    "bayer_grbg8": (1, cv2.COLOR_BayerGB2RGB),
}
_CHOOSE_DEPTH = "choose the driver's depth topic, with 16UC1, mono16 or 32FC1 images"
_DEPTH_HEADER = struct.Struct("<iff")
_RVL_SIZE = struct.Struct("<II")


def encoding_of(image: Message) -> str:
    """In lower case; for a CompressedImage, the encoding that it had before compression."""
    if zstd_transport.is_zstd(image):
        return zstd_transport.stated_encoding(image).lower()
    stated = image.encoding if hasattr(image, "encoding") else image.format.partition(";")[0]
    return str(stated).strip().lower()


def holds_depth(image: Message) -> bool:
    """Whether a message's encoding is one that depth comes in."""
    return encoding_of(image) in _DEPTH_LAYOUTS


def raw_array(image: Message) -> NDArray[Any]:
    """A view of an Image's samples, in the message's own byte order."""
    sample, channels = _layout(image)
    dtype = np.dtype(("<", ">")[bool(image.is_bigendian)] + sample)
    shape = image.height, image.width, channels
    strides = image.step, channels * dtype.itemsize, dtype.itemsize
    array: NDArray[Any] = np.ndarray(shape, dtype, image.data, strides=strides)
    return array[..., 0] if channels == 1 else array


def depth_array(image: Message, to_array: ToArray = raw_array) -> NDArray[Any]:
    """uint16 in the sensor's units, or floating-point metres."""
    if zstd_transport.is_zstd(image):
        return depth_array(zstd_transport.unpack(image))
    if not hasattr(image, "encoding"):
        depth = _decompress_depth(image)
    elif holds_depth(image):
        depth = _checked_array(image, to_array)
    else:
        raise _not_depth(image.encoding, encoding_of(image) in _COLOUR_LAYOUTS)
    return depth.astype(depth.dtype.newbyteorder("="), copy=False)


def colour_array(image: Message, to_array: ToArray = raw_array) -> NDArray[Any]:
    """8-bit (height, width, 3) in RGB order; or grey of more bits, for an `InfraredScale`."""
    if zstd_transport.is_zstd(image):
        return colour_array(zstd_transport.unpack(image))
    encoding = encoding_of(image)
    if not hasattr(image, "encoding") and "compressedDepth" not in image.format:
        if not encoding.startswith("bayer"):
            rgb = decode_colour(bytes(image.data), "The compressed colour image")
            is_swapped = rgb.ndim == 3 and _stored_encoding(image).startswith("rgb")
            return np.ascontiguousarray(rgb[..., ::-1]) if is_swapped else rgb
        samples = decode_file(bytes(image.data), cv2.IMREAD_GRAYSCALE, "The Bayer image")
    elif holds_depth(image):
        return depth_array(image, to_array)
    elif encoding in _COLOUR_LAYOUTS and hasattr(image, "encoding"):
        samples = _checked_array(image, to_array)
    else:
        encoding = getattr(image, "format", encoding)
    if encoding not in _COLOUR_LAYOUTS:
        raise InputError(
            f"The colour image has the encoding '{encoding}': choose the driver's colour topic, "
            "with rgb8, bgr8, rgba8, bgra8, mono8 or mono16 images."
        )
    conversion = _COLOUR_LAYOUTS[encoding][1]
    try:
        return np.ascontiguousarray(
            samples if conversion is None else cv2.cvtColor(samples, conversion), np.uint8
        )
    except cv2.error as error:
        raise InputError(
            f"A {encoding} image cannot have the shape {samples.shape}: fix its publisher."
        ) from error


def _stored_encoding(image: Message) -> str:
    """What OpenCV's encoder was given, and took for BGR. Only for TIFF is nothing converted."""
    words = str(image.format).lower().split()
    return encoding_of(image) if words[-2:] == ["tiff", "compressed"] else "".join(words[-1:])


def _layout(image: Message) -> tuple[str, int]:
    encoding = encoding_of(image)
    return _DEPTH_LAYOUTS.get(encoding) or ("u1", _COLOUR_LAYOUTS[encoding][0])


def _checked_array(image: Message, to_array: ToArray) -> NDArray[Any]:
    check_size(image.width, image.height, f"The {image.encoding} image")
    sample, channels = _layout(image)
    row_bytes = image.width * channels * np.dtype(sample).itemsize
    if image.step < row_bytes or len(image.data) < image.step * image.height:
        raise InputError(
            f"The {image.encoding} image of {image.width}x{image.height} has {len(image.data)} "
            f"bytes in rows of {image.step}, too few for its size: fix its publisher."
        )
    return to_array(image)


def _not_depth(encoding: str, is_8_bit: bool) -> InputError:
    reason = "8-bit, a picture of depth and not a measurement" if is_8_bit else "not one of depth"
    return InputError(f"The depth image's encoding '{encoding}' is {reason}: {_CHOOSE_DEPTH}.")


def _decompress_depth(image: Message) -> NDArray[Any]:
    data, name = bytes(image.data), "The compressed depth image"
    has_header = "compressedDepth" in image.format and not data.startswith(b"\x89PNG")
    payload = data[_DEPTH_HEADER.size :] if has_header else data
    if len(payload) < _RVL_SIZE.size:
        raise InputError(f"{name} is empty: use the raw topic or its /compressedDepth.")
    if has_header and "rvl" in image.format:
        from elasticfusion_ros.io.decoding.rvl import decode_rvl  # loads Numba

        width, height = _RVL_SIZE.unpack_from(payload)
        check_size(width, height, name)
        samples: NDArray[Any] = decode_rvl(payload[_RVL_SIZE.size :], width, height)
    else:
        samples = decode_file(payload, cv2.IMREAD_UNCHANGED, name)
    if samples.itemsize == 1 or samples.ndim != 2:
        raise _not_depth(image.format, samples.itemsize == 1)
    if not has_header or encoding_of(image) != "32fc1":
        return samples
    _, gain, offset = _DEPTH_HEADER.unpack_from(data)  # a sample is gain / z + offset
    with np.errstate(all="ignore"):
        depth_m = np.float32(gain) / (samples.astype(np.float32) - np.float32(offset))
    depth_m[samples == 0] = np.nan
    return depth_m
