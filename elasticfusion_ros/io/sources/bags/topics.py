"""Which of a bag's topics make up its camera, by their types, encodings and names."""

import re
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from itertools import takewhile
from operator import eq

from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding import frame_id, is_rectified, shares_frame
from elasticfusion_ros.io.decoding.fields import Message
from elasticfusion_ros.io.decoding.images import encoding_of, holds_depth
from elasticfusion_ros.io.sources.bags.bag import Bag, Topic
from elasticfusion_ros.io.sources.bags.messages import CAMERA_INFO
from elasticfusion_ros.wording import Option

IMAGE, COMPRESSED_IMAGE = "sensor_msgs/msg/Image", "sensor_msgs/msg/CompressedImage"

_TRANSPORTS = ("", "/compressedDepth", "/zstd", "/compressed")  # the most faithful first
_OTHER_SENSOR = re.compile(
    r"(?<![a-z])(ir|infra(red)?|amplitude|intensity|confidence|disparity|fisheye)(?![a-z])"
)
_REGISTERED = re.compile(r"aligned_depth_to_colou?r|registered|depth_to_(rgb|colou?r)")
# From this part on, a name tells one camera's streams apart rather than cameras.
_STREAM = re.compile(
    r"/(aligned_\w+|image\w*|stereo|(depth|rgb|colou?r)(_(registered|raw|rect|image|to)\w*)?)(/.*)?$"
)
_TRIED_MESSAGES = 5
# What a stereo head's left topic says, where its right one says the other.
_SIDES = (
    ("left", "right"),
    ("Left", "Right"),
    ("infra1", "infra2"),
    ("Infrared_1", "Infrared_2"),
    ("fisheye1", "fisheye2"),
    ("cam0", "cam1"),
)


@dataclass(frozen=True)
class CameraTopics:
    """Names of topics in a bag. An image topic's name includes any `/compressed`.

    Attributes:
        camera_info: Of the colour images, or of the depth images where there are no others.
        depth_info: Of the depth images, where these are not registered to colour.
        registered: Whether the depth topic's frame or name says that it is registered.
    """

    depth: str
    rgb: str | None
    camera_info: str | None
    depth_info: str | None
    registered: bool


@dataclass(frozen=True)
class PairTopics:
    """The left and the right topic of a stereo head's images, and of their CameraInfo."""

    images: tuple[str, str]
    infos: tuple[str | None, str | None]


def first_message(topic: Topic) -> Message:
    """The topic's first message that is not damaged."""
    for index in range(min(len(topic), _TRIED_MESSAGES) - 1):
        try:
            return topic.message(index)
        except InputError:
            continue
    return topic.message(min(len(topic), _TRIED_MESSAGES) - 1)


def find_camera(
    bag: Bag,
    rgb_topic: str | None = None,
    depth_topic: str | None = None,
    foreign: Collection[str] = (),
) -> CameraTopics:
    """The bag's only camera, or the one that a given topic belongs to.

    An `rgb_topic` of "none" leaves colour out. `foreign` topics are other cameras'.

    Raises:
        InputError: with a list of the topics, if there is no camera or there are several.
    """
    images = {name: image for name, image in _first_images(bag).items() if name not in foreign}
    if not images:
        raise InputError(
            f"{bag.path} has no image topic ({', '.join(sorted(bag.topics)) or 'it is empty'}): "
            "record the camera's depth, colour and camera_info topics."
        )
    wants_colour = (rgb_topic or "").lower() != "none"
    rgb = _given(images, rgb_topic, Option.RGB_TOPIC) if wants_colour else None
    depth = _given(images, depth_topic, Option.DEPTH_TOPIC)
    images = _without_twins(images, chosen=(rgb, depth))
    depth = depth or _find_depth(bag, images, rgb)
    if wants_colour and rgb is None:
        rgb = _find_colour(bag, images, depth)
    registered = (
        rgb is None or shares_frame(images[depth], images[rgb]) or bool(_REGISTERED.search(depth))
    )
    camera_info = _find_info(bag, rgb or depth, images[rgb or depth])
    if registered and camera_info is None:
        camera_info = _find_info(bag, depth, images[depth])
    depth_info = None if registered else _find_info(bag, depth, images[depth])
    if depth_info is not None and depth_info == camera_info:  # one camera, as in a simulator
        depth_info, registered = None, True
    return CameraTopics(depth, rgb, camera_info, depth_info, registered)


def find_pair(
    bag: Bag, left_topic: str | None = None, depth_topic: str | None = None
) -> PairTopics | None:
    """The stereo head of a bag that has no depth; of any bag, if `depth_topic` is "none".

    Raises:
        InputError: with a list of the topics, if there are several, or one is wanted in vain.
    """
    is_asked_for = (depth_topic or "").lower() == "none"
    if depth_topic and not is_asked_for:
        return None
    images = _first_images(bag)
    is_named = (left_topic or "none").lower() != "none" and bool(images)
    left = _given(images, left_topic, Option.RGB_TOPIC) if is_named else None
    images = _without_twins(images, chosen=(left,))
    rights = _right_of_each(images)
    others = images.keys() - rights.keys() - set(rights.values())
    if not is_asked_for and any(_is_depth(images[name]) for name in _not_other_sensors(others)):
        return None
    lefts = [name for name in rights if left in (None, name)]
    if not lefts and is_asked_for:
        raise InputError(
            f"{bag.path} has no stereo pair{f' with {left} on the left' if left else ''}: record "
            "two image topics whose names differ only as left and right do."
        )
    if not lefts:
        return None
    if len({_STREAM.sub("", name) for name in lefts}) == 1:
        lefts = _best_lefts(lefts)
    left = _only(bag, lefts, "stereo", Option.RGB_TOPIC)
    return pair_of(bag, left, rights[left])


def pair_of(bag: Bag, left_topic: str, right_topic: str) -> PairTopics:
    """The stereo head that has these images, whatever their names."""
    images = _first_images(bag)
    left, right = (str(_given(images, name, "each side")) for name in (left_topic, right_topic))
    first, second = (_find_info(bag, name, images[name]) for name in (left, right))
    return PairTopics((left, right), (first, None if second == first else second))


def list_cameras(bag: Bag) -> dict[str, tuple[str, ...]]:
    """By name, each camera's depth topic, or else its left and right ones.

    A camera is named by the namespace of its topics; where that does not tell it, by the topic.
    """
    images = _without_twins(_first_images(bag), ())
    rights = _right_of_each(images)
    sides = {*rights, *rights.values()}
    depths = [name for name in _depths(images, None) if name not in sides]
    found: dict[str, tuple[str, ...]] = {}
    for space, names in _grouped(depths, lambda name: _STREAM.sub("", name)).items():
        by_frame = {frame_id(images[name]): name for name in _best_depths(images, names, None)}
        for name in by_frame.values():
            found[space if len(by_frame) == 1 else _stream_of(name)] = (name,)
    # A depth camera may send the pair that its depth is made from.
    spaces = tuple(f"{space}/" for space in found if space)
    lefts = [name for name in rights if not name.startswith(spaces)]
    heads = _grouped(lefts, lambda name: _shared_start(name, rights[name]))
    for space, names in heads.items():
        left = _best_lefts(names)[0]
        found[space or "/stereo"] = left, rights[left]
    if not found:
        return {"camera": (find_camera(bag).depth,)}  # which tells what the bag lacks
    return {space.strip("/") or "camera": found[space] for space in sorted(found)}


def topics_of(
    bag: Bag, cameras: Mapping[str, tuple[str, ...]], name: str, with_colour: bool
) -> CameraTopics | PairTopics:
    """All the topics of one of `list_cameras`."""
    if len(cameras[name]) == 2:
        return pair_of(bag, *cameras[name])
    (depth,), images = cameras[name], _first_images(bag)
    rivals = [topics[0] for other, topics in cameras.items() if other != name]
    foreign = [
        topic
        for topic, image in images.items()
        if frame_id(image) != frame_id(images[depth])
        and any(_kinship(topic, rival) >= _kinship(topic, depth) for rival in rivals)
    ]
    return find_camera(bag, None if with_colour else "none", depth, foreign)


def _grouped(names: Iterable[str], key: Callable[[str], str]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(key(name), []).append(name)
    return groups


def _shared_start(name: str, other: str) -> str:
    return name[: len(list(takewhile(bool, map(eq, name, other))))].rstrip("/_")


def _best_lefts(lefts: list[str]) -> list[str]:
    """Of one head's images, in several forms."""
    return _best(lefts, lambda name: (is_rectified(name), "color" in name, -len(name)))


def _right_of_each(images: dict[str, Message]) -> dict[str, str]:
    """By the left topics. Grey images may have 16 bits."""
    by_stream = {
        _stream_of(name): name
        for name, image in images.items()
        if (encoding_of(image) == "mono16" or not _is_depth(image))
        and not re.search("depth|disparity|confidence", _stream_of(name).lower())
    }
    # The last mention counts: /left_arm/left/image goes with /left_arm/right/image.
    return {
        name: by_stream[other]
        for stream, name in by_stream.items()
        for left, right in _SIDES
        if left in stream and (other := right.join(stream.rsplit(left, 1))) in by_stream
    }


def _not_other_sensors(names: Iterable[str]) -> list[str]:
    return [name for name in names if not _OTHER_SENSOR.search(name.lower())]


def _first_images(bag: Bag) -> dict[str, Message]:
    """Of each image topic, but for damaged ones that the bag also holds in another transport."""
    images, errors = {}, {}
    for topic in bag.of_type(IMAGE, COMPRESSED_IMAGE):
        try:
            images[topic.name] = first_message(topic)
        except InputError as error:
            errors[_stream_of(topic.name)] = error
    for stream in sorted(errors.keys() - set(map(_stream_of, images))):
        raise errors[stream]
    return images


def _stream_of(name: str) -> str:
    """An image topic's name without that of its transport."""
    stream, _, last = name.rpartition("/")
    return stream if f"/{last}" in (*_TRANSPORTS, "/ffmpeg", "/h264", "/zlib") else name


def _without_twins(
    images: dict[str, Message], chosen: tuple[str | None, ...]
) -> dict[str, Message]:
    """One topic of each stream: `ros2 bag record -a` takes it in every transport there is."""

    def merit(name: str) -> tuple[int, ...]:
        transport, image = name.removeprefix(_stream_of(name)), images[name]
        # A plugin that cannot pack an encoding sends empty or 8-bit images.
        twins = [twin for twin in images if _stream_of(twin) == _stream_of(name)]
        is_depth = any(holds_depth(images[twin]) for twin in twins)
        is_unfit = "jpeg" in getattr(image, "format", "") if is_depth else "Depth" in transport
        is_usable = transport in _TRANSPORTS and len(image.data) > 0 and not is_unfit
        return name in chosen, is_usable, -_TRANSPORTS.index(transport) if is_usable else 0

    best = {_stream_of(name): name for name in sorted(images, key=merit)}
    return {name: image for name, image in images.items() if name in (*best.values(), *chosen)}


def _given(images: dict[str, Message], name: str | None, option: Option | str) -> str | None:
    if name is None:
        return None
    name = "/" + name.strip("/")
    if name in images:
        return name
    for candidate in _without_twins(images, ()):
        if _stream_of(candidate) == name:
            return candidate
    raise InputError(f"The bag has no images on {name}: give {option} one of {', '.join(images)}.")


def _depths(images: dict[str, Message], rgb: str | None) -> list[str]:
    usable = [name for name in _not_other_sensors(images) if name != rgb]
    # An 8-bit topic that is named as depth comes last: decoding it gives the remedy.
    names = [name for name in usable if _is_depth(images[name])]
    names = names or [name for name in usable if "depth" in name.lower()]
    # Thermal and other grey cameras use mono16 too.
    return _best(names, lambda name: "depth" in name or encoding_of(images[name]) != "mono16")


def _best_depths(images: dict[str, Message], names: list[str], rgb: str | None) -> list[str]:
    """Of one camera's depth, in several forms."""
    colours = [images[name] for name in ([rgb] if rgb else _colours(images))]
    return _best(
        names,
        lambda name: (
            any(shares_frame(images[name], colour) for colour in colours),
            bool(_REGISTERED.search(name)),
            name == _stream_of(name),
            is_rectified(name),
        ),
    )


def _find_depth(bag: Bag, images: dict[str, Message], rgb: str | None) -> str:
    if not (names := _depths(images, rgb)):
        raise InputError(
            f"{bag.path} has no depth images, only {', '.join(images)}: record the camera's "
            f"depth topic, or name it with {Option.DEPTH_TOPIC}; or record a stereo pair, with "
            "left and right in its names."
        )
    if rgb is not None:
        names = _best(names, lambda name: _kinship(name, rgb))
    if len({_STREAM.sub("", name) for name in names}) == 1:
        names = _best_depths(images, names, rgb)
    return _only(bag, names, "depth", Option.DEPTH_TOPIC)


def _find_colour(bag: Bag, images: dict[str, Message], depth: str) -> str | None:
    def is_ours(name: str) -> bool:
        rivals = (other for other in images if _is_depth(images[other]))
        return all(_kinship(name, depth) >= _kinship(name, other) for other in rivals)

    names = _best(
        [name for name in _colours(images) if name != depth and is_ours(name)],
        lambda name: (
            _kinship(name, depth),
            shares_frame(images[name], images[depth]),
            not re.search("mono|gr[ae]y", name),
            is_rectified(name) == (is_rectified(depth) or "raw" not in depth),
            "/rgb" in name,
            bool(re.search("colou?r", name)),
            name == _stream_of(name),
        ),
    )
    return _only(bag, names, "colour", Option.RGB_TOPIC) if names else None


def _find_info(bag: Bag, image_topic: str, image: Message) -> str | None:
    """The CameraInfo topic beside the image's; else the nearest by name in its TF frame."""
    base = _stream_of(image_topic)
    infos = {topic.name: topic for topic in bag.of_type(CAMERA_INFO)}
    for sibling in (f"{base}/camera_info", f"{base.rpartition('/')[0]}/camera_info"):
        if sibling in infos:
            return sibling
    names = [name for name in infos if frame_id(first_message(infos[name])) == frame_id(image)]
    return max(names, key=lambda name: _shared_parts(name, base), default=None)


def _is_depth(image: Message) -> bool:
    return holds_depth(image) or encoding_of(image).startswith("compresseddepth")


def _colours(images: dict[str, Message]) -> list[str]:
    return [
        name
        for name, image in images.items()
        if not _is_depth(image)
        and not _OTHER_SENSOR.search(name.lower())
        and not re.search(r"/depth(/|$)|aligned_depth|to_depth|compresseddepth", name.lower())
    ]


def _kinship(name: str, other: str) -> int:
    """How much of a namespace two topics' cameras share."""
    return _shared_parts(_STREAM.sub("", name), _STREAM.sub("", other))


def _shared_parts(name: str, other: str) -> int:
    return len(list(takewhile(bool, map(eq, name.split("/"), other.split("/")))))


def _best(names: list[str], merit: Callable[[str], int | tuple[int, ...]]) -> list[str]:
    highest = max(map(merit, names), default=None)
    return [name for name in names if merit(name) == highest]


def _only(bag: Bag, names: list[str], stream: str, option: Option) -> str:
    if len(names) > 1:
        listed = ", ".join(f"{name} ({len(bag.topics[name])} images)" for name in names)
        cameras = () if stream == "colour" else list_cameras(bag)
        rig = f"; or use them together with {Option.ALL_CAMERAS} ({','.join(cameras)})"
        raise InputError(
            f"{bag.path} has several {stream} topics: give {option} one of {listed}"
            f"{rig if len(cameras) > 1 else ''}."
        )
    return names[0]
