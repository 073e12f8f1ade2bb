"""The messages of image_transport's `zstd` plugin: an Image's fields, then its packed bytes."""

import struct
import sys
import zlib
from types import SimpleNamespace

from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding.codecs import MAX_SIDE_PX, check_size
from elasticfusion_ros.io.decoding.fields import Message

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_FIELDS = struct.Struct("<IIBII")  # height, width, is_bigendian, step, the encoding's length
_MAX_ENCODING = 32
_MAX_ROW_BYTES = 8 * MAX_SIDE_PX
_GZIP_OR_ZLIB = 32 + zlib.MAX_WBITS


def is_zstd(image: Message) -> bool:
    """Whether a message is one of this plugin's."""
    return getattr(image, "format", "") == "zstd"


def stated_encoding(image: Message) -> str:
    """The encoding of the Image inside; empty if the message is too short to have one."""
    head = bytes(image.data[: _FIELDS.size + _MAX_ENCODING]).ljust(_FIELDS.size, b"\0")
    return head[_FIELDS.size :][: _FIELDS.unpack_from(head)[-1]].decode(errors="replace")


def unpack(image: Message) -> Message:
    """The Image inside."""
    data, name = bytes(image.data), "The zstd image"
    try:
        height, width, is_bigendian, step, length = _FIELDS.unpack_from(data)
        check_size(width, height, name)
        packed = data[_FIELDS.size + length :]
        # In Jazzy, the plugin packs with zlib in spite of its name.
        is_true = packed.startswith(ZSTD_MAGIC)
        unpacker = zstd.ZstdDecompressor() if is_true else zlib.decompressobj(_GZIP_OR_ZLIB)
        samples = unpacker.decompress(packed, min(step, _MAX_ROW_BYTES) * height + 1)
    except (struct.error, zlib.error, zstd.ZstdError) as error:
        raise InputError(f"{name} is damaged: restore it, or use the raw topic.") from error
    return SimpleNamespace(
        height=height,
        width=width,
        encoding=stated_encoding(image),
        is_bigendian=is_bigendian,
        step=step,
        data=samples,
    )
