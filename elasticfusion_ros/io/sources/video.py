"""A video file's frames, by their index."""

import os
import threading
from pathlib import Path

import cv2
import numpy as np
from numpy.typing import NDArray

from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.decoding.codecs import check_size

# OpenCV takes FFmpeg's options from the environment alone. Stray Scanner gives its first frame a
# time before the video's start, so that the edit list would hide it and shift all the others.
_OPTIONS = {"OPENCV_FFMPEG_CAPTURE_OPTIONS": "ignore_editlist;1", "OPENCV_FFMPEG_LOGLEVEL": "-8"}


class Video:
    """Decodes in order, since seeking goes by time and a phone's rate varies."""

    def __init__(self, path: Path) -> None:
        self._path, self._lock = path, threading.Lock()
        self._rewind()
        self.count = int(self._capture.get(cv2.CAP_PROP_FRAME_COUNT))
        sides = cv2.CAP_PROP_FRAME_WIDTH, cv2.CAP_PROP_FRAME_HEIGHT
        width, height = (int(self._capture.get(side)) for side in sides)
        if not self._capture.isOpened() or self.count < 1:
            raise InputError(f"{path} is damaged, or OpenCV cannot decode it: restore the file.")
        check_size(width, height, path)
        self.size = width, height

    def rgb(self, index: int) -> NDArray[np.uint8]:
        """One frame. Going back starts again from the first."""
        with self._lock:
            if index < self._next:
                self._rewind()
            while self._next <= index and self._capture.grab():
                self._next += 1
            is_read, bgr = self._capture.retrieve() if self._next > index else (False, None)
        if not is_read or bgr is None:
            raise InputError(f"Frame {index} of {self._path} is damaged: restore the file.")
        return np.asarray(cv2.cvtColor(bgr, cv2.COLOR_BGR2RGB), np.uint8)

    def _rewind(self) -> None:
        added = _OPTIONS.keys() - os.environ.keys()
        os.environ.update({name: _OPTIONS[name] for name in added})
        try:
            self._capture, self._next = cv2.VideoCapture(str(self._path.absolute())), 0
        finally:
            for name in added:
                del os.environ[name]
        self._capture.set(cv2.CAP_PROP_ORIENTATION_AUTO, 0)  # depth is not turned either
