"""The dialogue between `mapping` and `loop_closure`: one question at a time, then its answer.

Both keep a loop memory. Each question names the answer that it follows, so a closer that has
just started, or has missed anything, notices and asks for the mapping node's copy.
"""

import secrets
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from elasticfusion_ros.compute.arrays import Bytes1
from elasticfusion_ros.compute.workers import Workers
from elasticfusion_ros.config import Config
from elasticfusion_ros.exchange.loops import Closure, Findings, ModelViews
from elasticfusion_ros.loops.closer import LoopCloser
from elasticfusion_ros.loops.memory import LoopMemory
from elasticfusion_ros.mapping.mapper import Mapper
from elasticfusion_ros.saving import pack, unpack


@dataclass(frozen=True, eq=False)
class Question:
    """A snapshot, and what became of the last answer."""

    ticket: int
    views: ModelViews
    follows: int  # the ticket of the last answer
    applied: bool  # whether its closure was
    memory: Bytes1 | None  # the whole of it, packed, when the closer needs it


@dataclass(frozen=True, eq=False)
class Answer:
    """`findings` is None when the closer needs the memory first."""

    ticket: int
    findings: Findings | None = None
    counts: dict[str, dict[str, Any]] = field(default_factory=dict)


class Asker:
    """The mapping node's end, for one map."""

    def __init__(self, mapper: Mapper, memory: LoopMemory) -> None:
        self.mapper, self.memory = mapper, memory
        self.counts: dict[str, dict[str, Any]] = {}
        self.waiting = False
        self._ticket = secrets.randbits(62)  # unlike those of any other map
        self._applied = False
        self._memory_wanted = True

    def ask(self) -> Question | None:
        """A question, if the last is answered and the mapper has a snapshot."""
        if self.waiting or (views := self.mapper.snapshot()) is None:
            return None
        blob = np.frombuffer(pack(self.memory.state()), np.uint8) if self._memory_wanted else None
        self._ticket, self.waiting = self._ticket + 1, True
        return Question(self._ticket, views, self._ticket - 1, self._applied, blob)

    def hear(self, answer: Answer) -> Closure | None:
        """Take in an answer. Gives its closure if the mapper has applied it."""
        if not self.waiting or answer.ticket != self._ticket:
            return None
        self.waiting, self._applied, self._memory_wanted = False, False, answer.findings is None
        if answer.findings is None:
            return None
        self.counts, closure = answer.counts, answer.findings.closure
        if answer.findings.keyframe:
            self.memory.add(answer.findings.keyframe)
        if closure is None or not self.mapper.apply(closure):
            return None
        self.memory.follow(closure)
        self._applied = True
        return closure


class Answerer:
    """The loop_closure node's end."""

    def __init__(self, config: Config, workers: Workers) -> None:
        self._config, self._workers = config, workers
        self.closer = LoopCloser(config, workers, LoopMemory())
        self._answered: int | None = None
        self._proposed: Closure | None = None

    def answer(self, question: Question) -> Answer:
        """Bring the memory up to the question's revision, and search."""
        if question.memory is not None:
            self.closer = LoopCloser(self._config, self._workers, LoopMemory())
            self.closer.memory.restore(unpack(question.memory.tobytes()))
        elif question.follows != self._answered:
            return Answer(question.ticket)
        elif question.applied and self._proposed:
            self.closer.memory.follow(self._proposed)
        findings = self.closer.close(question.views)
        self._answered, self._proposed = question.ticket, findings.closure
        return Answer(question.ticket, findings, self.closer.counts())
