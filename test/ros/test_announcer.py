"""Each event that moves `pose` is logged once."""

from dataclasses import replace

import numpy as np

from elasticfusion_ros import Slam
from elasticfusion_ros.graph.closures import Closure
from elasticfusion_ros.ros.announcer import Announcer


def test_a_floor_that_is_seen_late_is_announced(clip):
    slam, news = Slam(), []
    announcer, upper = Announcer(slam.backend), np.arange(240)[:, None] < 100
    for index, frame in enumerate(clip.frames):
        slam.process(replace(frame, depth=frame.depth * (upper | (index >= 10))))
        slam.pipeline.at_rest()
        news += [(index, line) for line in announcer.news()]
    assert news and all(index >= 10 and line.startswith("Levelled") for index, line in news)
    assert len(news) <= 2  # the second confirms that it is no table


def test_a_global_loop_and_its_retraction_are_announced_once():
    backend = Slam().backend
    announcer, lines = Announcer(backend), backend.closures.lines
    lines += [Closure(7, kind, 2.0, 1.0, 0.5, 3.0, True) for kind in ("local", "global")]
    (line,) = announcer.news()
    assert "(global): the pose moves by 0.50 m" in line
    lines[1].retracted = True
    (line,) = announcer.news()
    assert "Retracted closure 7" in line and not list(announcer.news())
