"""Tracking quality.

Frames are aligned with a run's map from good and bad starting poses, and an alignment has succeeded
if it ends within 5 cm and 5° of the truth. The classifier is trained on seven recordings and judges
the eighth, each in turn; so do the best upper limits on the same five measures. The shipped weights
are trained on all eight, by `python -m benchmarks.quality --write`.
"""

import sys
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
from scipy.optimize import minimize

from benchmarks.harness import LOUNGE, RECORDINGS, TEDDY, Row, recording, show
from elasticfusion_ros import Config, Frame, Slam
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.trajectory import Trajectory
from elasticfusion_ros.core.geometry.transforms import Array, from_twist, inverse, separation
from elasticfusion_ros.io.sources.poses import PoseInterpolator
from elasticfusion_ros.simulation import simulate
from elasticfusion_ros.tracking.alignment import quality, quality_weights
from elasticfusion_ros.tracking.alignment.aligner import Aligner, Alignment
from elasticfusion_ros.tracking.alignment.levels import source_pyramid, target_pyramid
from elasticfusion_ros.tracking.preparation import Flaws, prepare

_RECORDINGS = {**RECORDINGS, "fr3/teddy": TEDDY, "HoloLens": LOUNGE}
_SCENES = ("corridor", "whirl", "crowd")
_IN_WIDE_STEPS = ("fr3/cabinet", "HoloLens")
_MAX_FRAMES = 450
_PLACES = 35  # in each recording
_GUESS_ERRORS = (0.01, 0.06, 0.15, 0.3)  # metres and radians along each axis
_RIGHT_M, _RIGHT_DEG = 0.05, 5.0  # the real recordings' truth is not much finer
_SLACK_PRICE = 10.0
_CONFIG = Config(compute={"threads": 1}, loops={"enabled": False})


@dataclass(frozen=True)
class _Trials:
    measures: Array  # (n, 5)
    right: np.ndarray
    passed: np.ndarray  # by the limits in the settings


def _source(name: str) -> tuple[list[Frame], Trajectory]:
    if name in _SCENES:
        simulated = simulate(name, width=320)
        return list(islice(simulated, _MAX_FRAMES)), simulated.ground_truth
    whole = recording(_RECORDINGS[name], max_frames=_MAX_FRAMES)
    assert whole.ground_truth is not None
    return list(whole), whole.ground_truth


def alignments(name: str) -> Iterator[tuple[Alignment, bool]]:
    """Later frames aligned with a run's map from good and bad guesses, and if that went right."""
    (frames, truth), workers, slam = _source(name), Workers(1), Slam(_CONFIG)
    poses, random, place = PoseInterpolator(truth), np.random.default_rng(1), 0
    after = (1, 1, 2) if name in _IN_WIDE_STEPS else (1, 3, 8)
    for index, frame in enumerate(frames[: -after[-1]]):
        slam.process(frame)
        drawn = slam.backend.last_prediction
        if not drawn or drawn[1].pose.stamp != frame.stamp or place > index * _PLACES / len(frames):
            continue
        place, model, world_from_model = place + 1, drawn[1].view, poses.at(frame.stamp)
        aligner = Aligner(workers, colour_weight=0.0 if place % 5 == 4 else 1.0)
        pixels = 20_000 if place % 3 == 2 else 100_000  # submaps are tracked at half the size
        source = source_pyramid(model.at_most(pixels))
        for live in (frames[index + step] for step in after):
            if world_from_model is None or (world_from_live := poses.at(live.stamp)) is None:
                continue
            true = inverse(world_from_live) @ world_from_model
            view = prepare(live, _CONFIG.input, flaws=Flaws(model.noise))
            target = target_pyramid(view.at_most(pixels))
            for error in _GUESS_ERRORS:
                guess = from_twist(random.normal(0, error, 6)) @ true
                found = aligner.align(source, target, guess, rotation_first=True)
                off_m, off_deg = separation(inverse(true), inverse(found.target_from_source))
                # An alignment that has left the image is refused without a classifier.
                if found.overlap >= _CONFIG.tracking.min_overlap:
                    yield found, off_m < _RIGHT_M and off_deg < _RIGHT_DEG


def _trials(name: str) -> _Trials:
    found, right = zip(*alignments(name), strict=True)
    min_share = _CONFIG.tracking.min_inlier_share
    passed = [each.inlier_share >= min_share and each.free_directions <= 3 for each in found]
    return _Trials(np.array([*map(quality.measures, found)]), np.array(right), np.array(passed))


def train(measures: Array, right: np.ndarray) -> Array:
    """A linear SVM with the squared hinge loss, in the primal."""
    signed = quality.kernel_map(measures) * np.where(right, 1, -1)[:, None]

    def cost(weights: Array) -> tuple[float, Array]:
        slack = np.maximum(1 - signed @ weights, 0)
        value = weights @ weights / 2 + _SLACK_PRICE * slack @ slack
        return float(value), weights - 2 * _SLACK_PRICE * slack @ signed

    return np.asarray(minimize(cost, np.zeros(signed.shape[1]), jac=True).x)


def _best_limits(measures: Array, right: np.ndarray) -> Array:
    """An upper limit for each measure, improved one at a time."""
    choices = np.quantile(measures, np.linspace(1, 0.3, 100), axis=0)
    limits = choices[0]
    for column in list(np.eye(len(limits), dtype=bool)) * 4:
        tried = np.where(column, choices, limits)
        scores = ((measures <= tried[:, None]).all(axis=2) == right).mean(axis=1)
        limits = tried[scores.argmax()]
    return np.asarray(limits)


def _write(weights: Array) -> None:
    lines = "".join(f"    {weight:.4f},\n" for weight in weights)
    text = f'"""Written by `python -m benchmarks.quality --write`."""\n\nWEIGHTS = (\n{lines})\n'
    Path(quality_weights.__file__).write_text(text)


def figures() -> Iterator[Row]:
    """Each recording in turn is kept out of the training."""
    trials = {name: _trials(name) for name in (*_RECORDINGS, *_SCENES)}
    scores = []
    for name, own in trials.items():
        others = [each for each in trials.values() if each is not own]
        known = (
            np.concatenate([t.measures for t in others]),
            np.concatenate([t.right for t in others]),
        )
        learnt = quality.kernel_map(own.measures) @ train(*known) > 0
        papers = quality.kernel_map(own.measures[:, :3]) @ train(known[0][:, :3], known[1]) > 0
        limited = (own.measures <= _best_limits(*known)).all(axis=1)
        scores.append(np.array([learnt, papers, limited, own.passed]) == own.right)
        what = f"{name}, kept out: {len(own.right)} alignments, {own.right.mean():.0%} succeeded"
        yield Row(what, _described(scores[-1]))
    yield Row("Quality classifier, all kept out in turn", _described(np.hstack(scores)), "≥ 95%")
    if "--write" in sys.argv:
        measures = np.concatenate([each.measures for each in trials.values()])
        _write(train(measures, np.concatenate([each.right for each in trials.values()])))


def _described(scores: np.ndarray) -> str:
    learnt, papers, limited, plain = scores.mean(axis=1)
    return (
        f"{learnt:.1%} right ({papers:.1%} with the paper's three measures); fitted thresholds "
        f"{limited:.1%}; the settings' thresholds {plain:.1%}"
    )


if __name__ == "__main__":
    show(figures)
