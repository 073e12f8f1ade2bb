"""A long recording that gives its first frames before its last are known."""

import logging
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from itertools import islice
from pathlib import Path

from elasticfusion_ros.core.findings import Finding
from elasticfusion_ros.core.frame import Frame
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.errors import InputError
from elasticfusion_ros.io.sources.recording import Recording, _log, _time_s
from elasticfusion_ros.io.sources.source import Source


class Unfolding(Recording):
    """Iterating reads on bit by bit. What concerns all frames, such as `len`, reads to the end."""

    def __init__(self, source: Source, build: Callable[[Source], Recording]) -> None:
        self._build, self._said = build, set[str]()
        self._stage = self._built(source)
        vars(self).update(vars(self._stage))

    @property
    def so_far(self) -> Recording:
        return self._stage

    @property
    def findings(self) -> list[Finding]:
        return self._whole().findings

    @findings.setter
    def findings(self, findings: list[Finding]) -> None:
        self._whole().findings = findings

    @property
    def stamps(self) -> list[float]:
        return self._whole().stamps

    @property
    def cameras(self) -> Mapping[str, Recording]:
        return self._whole().cameras if len(self._stage.cameras) > 1 else {"": self}

    def __len__(self) -> int:
        return len(self._whole())

    def __bool__(self) -> bool:
        return True

    def read_poses(self, path: Path) -> Trajectory:
        return self._whole().read_poses(path)

    def sample(self, count: int) -> Iterator[Frame]:
        return self._whole().sample(count)

    def _jobs(self) -> Iterator[Callable[[], Frame]]:
        given, last_s = 0, -math.inf
        while True:
            stage, rest = self._stage, self._stage._source.rest
            passed = sum(_time_s(shot) <= last_s for shot in stage._shots)
            if (late := passed - given) > 0:
                self.skipped += late
                _log.warning(
                    "Skipped %d frames that the bag holds long after those of their time: sort "
                    "it by its stamps.",
                    late,
                )
            for done, job in enumerate(islice(stage._jobs(), passed, None), start=1):
                yield job
                if rest:  # so that no frame waits long
                    rest.prepare(done / (len(stage) - passed))
            if not rest:
                return
            given, last_s = max(len(stage), given), max(_time_s(stage._shots[-1]), last_s)
            if self._stage is stage:
                self._stage = self._built(rest.read_on())

    def _whole(self) -> Recording:
        if rest := self._stage._source.rest:
            while (source := rest.read_on()).rest:
                rest = source.rest
            self._stage = self._built(source)
        return self._stage

    def _built(self, source: Source) -> Recording:
        """Only the whole may be refused: the chosen frames, or a readable one, may come later."""
        _log.addFilter(self._is_news)
        try:
            while source.rest:
                with suppress(InputError):
                    return self._build(source)
                source = source.rest.read_on()
            return self._build(source)
        finally:
            _log.removeFilter(self._is_news)

    def _is_news(self, record: logging.LogRecord) -> bool:
        """Each stage would repeat what the first has said."""
        is_news = record.getMessage() not in self._said
        self._said.add(record.getMessage())
        return is_news
