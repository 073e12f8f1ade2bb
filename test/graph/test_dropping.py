import numpy as np
import pytest

from elasticfusion_ros.errors import InputError
from elasticfusion_ros.graph.atlas import Atlas, Mode
from elasticfusion_ros.graph.closures import Closures
from elasticfusion_ros.graph.edge import Edge, EdgeKind
from elasticfusion_ros.graph.pose_graph import as_records

WRONG = 0.5, 0, 0, 0, 0, 0


def reloaded(walked):
    """Its graph in a later session, in which no loop is on probation."""
    atlas = Atlas(Mode.MAPPING, pause_s=11)
    atlas.restore(walked.atlas.state())
    walked.atlas, walked.closures, walked.segment = atlas, Closures(atlas), walked.segment + 1
    return walked


@pytest.mark.parametrize("was_tracked", [False, True])
def test_an_old_wrong_loop_goes_with_those_that_rest_on_it(walk, was_tracked):
    walked = walk().go(0, 400)
    truth, first = walked.atlas.graph.poses, len(walked.atlas.graph.edges)
    assert walked.close(0, WRONG)
    graph, last = walked.atlas.graph, len(truth) - 1
    step = np.linalg.inv(graph.poses[1]) @ graph.poses[last]
    kind = EdgeKind.TRACKING if was_tracked else EdgeKind.LOCAL
    graph.set_edges(
        np.append(graph.edges, as_records([Edge(1, last, step, 1e4 * np.eye(6), kind)]))
    )
    closures = reloaded(walked).closures
    assert np.abs(walked.atlas.graph.poses - truth).max() > 0.3
    assert closures.drop(first) == [first + 1] * (not was_tracked)
    assert np.abs(walked.atlas.graph.poses - truth).max() < 0.01
    assert ({1, last} <= closures.misled) == bool(closures.misled) == was_tracked
    assert last // 2 not in closures.misled
    with pytest.raises(InputError, match="retracted already"):
        closures.check_loop(first)


def test_a_dropped_merge_takes_the_camera_and_all_its_frames_back_to_their_own_map(walk):
    walked = walk().go(0, 200).go(300, 400, after_loss=True)
    merge, own = len(walked.atlas.graph.edges), walked.atlas.reference
    assert walked.close(0)
    walked.atlas.travelled_m += 100  # it is no longer doubted
    atlas = walked.go(400, 640).atlas  # through the first map, and out at its other end
    assert (atlas.graph.maps == 0).all() and (atlas.graph.edges["first"][merge + 1 :] < own).any()
    walked.closures.drop(merge)
    maps = atlas.graph.maps[atlas.path.placed(atlas.graph.poses).keyframes]
    assert set(maps[:200]) == {0} and set(maps[200:]) == {atlas.graph.maps[own]} != {0}
    assert atlas.is_away and walked.errors_m().max() < 1e-3
