"""Which keyframes look like a view. It is built from the keyframes, and never saved."""

from functools import lru_cache

import numpy as np

from elasticfusion_ros.core.compute.arrays import Doubles1, Ints1, Ints2
from elasticfusion_ros.core.compute.kernels import kernel
from elasticfusion_ros.core.geometry.transforms import Array
from elasticfusion_ros.graph.keyframe import Keyframe
from elasticfusion_ros.loops.ferns import FERNS, Code, dissimilarity, encode

_TABLES, _BITS = 12, 20  # each descriptor gives so many words of so many of its bits
_BATCH = 64  # keyframes: the words of so many are sorted together
_COMMON = 16  # a word that more keyframes of a batch have says nothing
_STRIDES = 256, 16, 1


class KeyframeIndex:
    """An inverted index of ORB descriptors by locality-sensitive hashing, and the ferns' codes."""

    def __init__(self) -> None:
        self._batches: list[Ints1] = []  # sorted: a word, then a keyframe of the batch
        self._codes: Code = np.zeros((0, FERNS), np.uint8)

    def catch_up(self, keyframes: list[Keyframe]) -> None:
        """Index those that are new."""
        codes = []
        for index in range(len(self._codes), len(keyframes)):
            words, code = _described(keyframes[index])
            entries = [self._batches.pop()] if index % _BATCH else []
            entries.append(words + np.int32(index % _BATCH))
            self._batches.append(np.sort(np.concatenate(entries), kind="stable"))
            codes.append(code)
        if codes:
            self._codes = np.concatenate([self._codes, codes])

    def votes(self, query: Keyframe) -> Array:
        """For each keyframe, the words that it shares with the query; rare ones count for more."""
        words, votes = _described(query)[0], np.zeros((len(self._batches), _BATCH))
        spans = np.empty((len(self._batches), 2, len(words)), np.int32)
        for batch, span in zip(self._batches, spans, strict=True):
            _find(batch, words, span)
        holders = (spans[:, 1] - spans[:, 0]).sum(axis=0)  # also where a word is common
        rarity = np.log1p(len(self._codes) / np.maximum(holders, 1))
        for batch, span, its_votes in zip(self._batches, spans, votes, strict=True):
            _vote(batch, span, rarity, its_votes)
        return votes.ravel()[: len(self._codes)]

    def dissimilarities(self, query: Keyframe) -> Array:
        """How unlike the query each keyframe is by its ferns, from 0 to 1."""
        return dissimilarity(_described(query)[1], self._codes)


@lru_cache(4)  # a new keyframe is indexed, and then looked up
def _described(keyframe: Keyframe) -> tuple[Ints1, Code]:
    """Its words in order, each as the entry of a batch's first keyframe; and its code."""
    fives = keyframe.features.descriptors[:, : _TABLES * _BITS // 8].reshape(-1, _TABLES // 2, 5)
    two_words = fives @ 256 ** np.arange(4, -1, -1)
    words = np.stack(np.divmod(two_words, 1 << _BITS), axis=2).reshape(-1, _TABLES)
    entries = np.sort((words + (np.arange(_TABLES) << _BITS)).astype(np.int32), axis=None) * _BATCH
    return entries[np.diff(entries, prepend=-1) > 0], encode(keyframe)


@kernel
def _find(batch: Ints1, words: Ints1, span: Ints2) -> None:
    """Where each word's entries start and end."""
    at = 0
    for n in range(len(words)):
        for stride in _STRIDES:
            while at + stride <= len(batch) and batch[at + stride - 1] < words[n]:
                at += stride
        span[0, n] = at
        while at < len(batch) and batch[at] < words[n] + _BATCH:
            at += 1
        span[1, n] = at


@kernel
def _vote(batch: Ints1, span: Ints2, rarity: Doubles1, votes: Doubles1) -> None:
    for n in range(len(rarity)):
        if span[1, n] - span[0, n] <= _COMMON:
            for at in range(span[0, n], span[1, n]):
                votes[batch[at] % _BATCH] += rarity[n]
