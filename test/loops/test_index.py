import numpy as np
import pytest

from elasticfusion_ros.core.features import Features
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.graph.keyframe import Keyframe
from elasticfusion_ros.loops.index import KeyframeIndex

CAMERA = Camera(width=8, height=6, fx=8, fy=8, cx=3.5, cy=2.5)
RANDOM = np.random.default_rng(0)
DESCRIPTORS = RANDOM.integers(256, size=(2000, 100, 32), dtype=np.uint8)
DESCRIPTORS[:, :30] = DESCRIPTORS[0, :30]  # a door that is the same everywhere


def keyframe(descriptors):
    features = Features(np.ones((len(descriptors), 3)), descriptors)
    return Keyframe(0, 0, CAMERA, np.ones((6, 8), np.float16), None, features)


@pytest.fixture(scope="module")
def index():
    index, keyframes = KeyframeIndex(), [*map(keyframe, DESCRIPTORS)]
    for count in (1, 64, 700, 700, 2000):
        index.catch_up(keyframes[:count])
    return index


@pytest.mark.parametrize("place", [0, 63, 64, 699, 1234, 1999])
def test_a_view_with_a_tenth_of_its_bits_wrong_finds_its_keyframe_among_2000(index, place):
    flips = np.packbits(np.random.default_rng(place).random((100, 256)) < 0.1, axis=1)
    seen = np.concatenate([(DESCRIPTORS[place] ^ flips)[:60], ~DESCRIPTORS[place, 60:]])
    votes = index.votes(keyframe(seen))
    assert len(votes) == 2000 and votes[place] > 1.5 * np.delete(votes, place).max()


def test_without_features_or_keyframes_there_are_no_votes(index):
    assert index.votes(keyframe(DESCRIPTORS[0, :0])).tolist() == [0] * 2000
    assert len(KeyframeIndex().votes(keyframe(DESCRIPTORS[0]))) == 0
