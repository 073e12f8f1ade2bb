"""Which keyframes look like a view. It is built from the keyframes, and never saved."""

import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.graph.keyframe import Keyframe
from elasticfusion_ros.loops.ferns import FERNS, Code, dissimilarity, encode

_TABLES, _BITS = 12, 20  # each descriptor gives so many words of so many of its bits
_BATCH = 64  # keyframes: the words of so many are sorted together
_COMMON = 16  # a word that more keyframes of a batch have says nothing


class KeyframeIndex:
    """An inverted index of ORB descriptors by locality-sensitive hashing, and the ferns' codes."""

    def __init__(self) -> None:
        self._batches: list[NDArray[np.uint32]] = []  # sorted: a word, then a keyframe of the batch
        self._codes: list[Code] = []

    def catch_up(self, keyframes: list[Keyframe]) -> None:
        """Index those that are new."""
        for index in range(len(self._codes), len(keyframes)):
            entries = _words(keyframes[index]) * _BATCH + np.uint32(index % _BATCH)
            earlier = [self._batches.pop()] if index % _BATCH else []
            self._batches.append(np.sort(np.concatenate([*earlier, entries]), kind="stable"))
            self._codes.append(encode(keyframes[index]))

    def votes(self, query: Keyframe) -> Array:
        """For each keyframe, the words that it shares with the query; rare ones count for more."""
        if not self._codes:
            return np.zeros(0)
        wanted, words, owners = _words(query) * _BATCH, [], []
        holders = np.zeros(len(wanted), np.intp)  # also in the batches where a word is common
        for number, batch in enumerate(self._batches):
            first, end = np.searchsorted(batch, [wanted, wanted + _BATCH])
            holders += end - first
            counts = np.where(end - first > _COMMON, 0, end - first)
            words.append(np.repeat(np.arange(len(wanted)), counts))
            rows = np.arange(counts.sum()) + (first - np.cumsum(counts) + counts)[words[-1]]
            owners.append(number * _BATCH + (batch[rows] % _BATCH).astype(np.intp))
        rarity = np.log1p(len(self._codes) / holders[np.concatenate(words)])
        return np.bincount(np.concatenate(owners), rarity, len(self._codes)).astype(np.float64)

    def dissimilarities(self, query: Keyframe) -> Array:
        """How unlike the query each keyframe is by its ferns, from 0 to 1."""
        return dissimilarity(encode(query), np.reshape(self._codes, (-1, FERNS)))


def _words(keyframe: Keyframe) -> NDArray[np.uint32]:
    bits = np.unpackbits(keyframe.features.descriptors, axis=1)[:, : _TABLES * _BITS]
    words = bits.reshape(-1, _TABLES, _BITS) @ (1 << np.arange(_BITS))
    return np.unique(words + (np.arange(_TABLES) << _BITS)).astype(np.uint32)
