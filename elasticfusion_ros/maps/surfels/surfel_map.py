"""The surfel map of ElasticFusion."""

from collections.abc import Hashable, Iterator

import numpy as np

from elasticfusion_ros.config import Config
from elasticfusion_ros.core.cloud import Cloud
from elasticfusion_ros.core.compute.arrays import Floats2, Ints1
from elasticfusion_ros.core.compute.workers import Workers
from elasticfusion_ros.core.geometry.camera import Camera
from elasticfusion_ros.core.geometry.correction import Births, Correction
from elasticfusion_ros.core.geometry.deformation import TimedPoints
from elasticfusion_ros.core.geometry.transforms import Transform, inverse
from elasticfusion_ros.core.geometry.view import View
from elasticfusion_ros.core.paging import Pager
from elasticfusion_ros.core.state import State, checked
from elasticfusion_ros.core.timed_view import TimedView
from elasticfusion_ros.core.tracking import TrackedFrame
from elasticfusion_ros.maps.dense_map import DenseMap, Doomed
from elasticfusion_ros.maps.surfels.adoption import adopt
from elasticfusion_ros.maps.surfels.chunks import NEVER_S
from elasticfusion_ros.maps.surfels.closing import age_chunks, move_chunks
from elasticfusion_ros.maps.surfels.clouds import cloud_of
from elasticfusion_ros.maps.surfels.fusion import NEARER, Observation, fuse, observation_of, update
from elasticfusion_ros.maps.surfels.merging import merge_rows
from elasticfusion_ros.maps.surfels.pages import Pages
from elasticfusion_ros.maps.surfels.splatter import CpuSplatter, Drawing, Splatter
from elasticfusion_ros.maps.surfels.splatting import Selection

_MERGE_BANDS, _ADOPT_EVERY = 3, 4
_PAGES_PER_SEARCH = 8  # a millisecond each; the next search for a local loop opens more
_ANY_CONFIDENCE = 1e-6
_SURFELS_PER_NODE, _MIN_NODES, _MAX_NODES = 4000, 128, 1024


class SurfelMap(DenseMap):
    """Surfels that were seen lately are active: only they are fused and predicted."""

    name = "surfels"
    spares_views = True

    def __init__(
        self,
        config: Config,
        workers: Workers,
        splatter: Splatter | None = None,
        pager: Pager | None = None,
    ) -> None:
        self._config = config.mapping
        self._far_m = 1.1 * config.input.max_depth_m
        self._min_overlap = config.loops.min_overlap
        self._workers = workers
        self.pages = Pages(config.mapping.stable_confidence, pager or Pager())
        self.store = self.pages.store
        self.splatter = splatter or CpuSplatter(workers)
        self._fused = 0
        self._now_s = 0.0
        self._moving_m: Floats2 | None = None

    @property
    def _active_from_s(self) -> float:
        return self._now_s - self._config.active_window_s

    def note_tracking(self, frame: TrackedFrame) -> None:
        """Surfels that lie in what moves are cleared away."""
        self._moving_m = frame.moving_m

    def fuse(self, view: View, map_from_camera: Transform, time_s: float) -> None:
        """Take in a measured view."""
        store, (at, slots) = self.store, self._observe(view, map_from_camera, time_s)
        fuse(store, slots, view, at, self._workers, self._moving_m)
        self._moving_m = None
        band, height = self._fused % _MERGE_BANDS, view.camera.height
        rows = band * height // _MERGE_BANDS, (band + 1) * height // _MERGE_BANDS
        merge_rows(store.chunks, store.summaries, slots, at, *rows)
        if self._fused % _ADOPT_EVERY == 0:
            adopt(store, slots, at, NEARER)
        store.remove_unstable(time_s - self._config.unstable_lifetime_s)
        self.pages.put_away(at.active_from_s)
        self._fused += 1

    def confirm(self, view: View, map_from_camera: Transform, time_s: float) -> None:
        """Update the chunks that hold unstable surfels, and add none."""
        store, (at, slots) = self.store, self._observe(view, map_from_camera, time_s)
        if len(slots := slots[store.summaries["unstable_seen_s"][slots] <= at.now_s]):
            update(store, slots, view, at, self._workers)

    def _observe(
        self, view: View, map_from_camera: Transform, time_s: float
    ) -> tuple[Observation, Ints1]:
        """Go on to a view's time. Gives its circumstances, and the active chunks in it."""
        self._now_s = float(time_s)
        at = observation_of(view, map_from_camera, time_s, self._active_from_s, self.store)
        active = Selection(0, at.active_from_s, NEVER_S)
        return at, self._visible(view.camera, map_from_camera, active)

    def predict(
        self, background: View, map_from_camera: Transform, whole: bool = False
    ) -> TimedView:
        """The stable surfels, active or all, drawn over `background`."""
        seen_from_s = -NEVER_S if whole else self._active_from_s
        active = Selection(self._config.stable_confidence, seen_from_s, NEVER_S)
        slots = self._visible(background.camera, map_from_camera, active)
        return self._splat(slots, active, background, map_from_camera)

    def predict_inactive(self, active: View, map_from_camera: Transform) -> TimedView | None:
        """The stable, inactive surfels alone; None when hardly any are in view."""
        inactive = Selection(self._config.stable_confidence, -NEVER_S, self._active_from_s)
        slots = self._visible(
            active.camera, map_from_camera, inactive, max_opened=_PAGES_PER_SEARCH
        )
        if not len(slots):
            return None
        # Holes keep the active view's colour, so that their rims are not taken for edges.
        nothing = np.zeros_like(active.vertices)
        background = View(active.camera, nothing, nothing, active.colour, None, active.noise)
        drawn = self._splat(slots, inactive, background, map_from_camera)
        return drawn if drawn.view.coverage >= self._min_overlap else None

    def sample_nodes(self) -> TimedPoints:
        """Systematic sampling in birth order (section 4.1)."""
        samples, counts = self.pages.samples()
        if not (total := int(counts.sum())):
            return samples
        wanted = min(max(total // _SURFELS_PER_NODE, _MIN_NODES), _MAX_NODES)
        return samples[np.unique(np.searchsorted(np.cumsum(counts), np.linspace(1, total, wanted)))]

    def follow(self, correction: Correction) -> None:
        """Move the surfels, active or not."""
        self.pages.follow(correction)
        store = self.store
        arguments = store.order, *correction.for_kernels(), store.stable_confidence
        self._workers.share(move_chunks, store.chunks, store.summaries, *arguments)

    def gather(self, view: View, map_from_camera: Transform) -> bool:
        """The surfels that the latest view matched are born again."""
        active = Selection(0, self._now_s - 1, NEVER_S)
        at = observation_of(view, map_from_camera, self._now_s, self._active_from_s, self.store)
        adopt(self.store, self._visible(view.camera, map_from_camera, active), at, 0.0)
        return True

    def wake(self, view: View, map_from_camera: Transform, time_s: float, near: Births) -> None:
        """They stay active for half the usual time, unless they are seen."""
        self._now_s, store = float(time_s), self.store
        inactive = Selection(0, -NEVER_S, self._active_from_s)
        slots = self._visible(view.camera, map_from_camera, inactive, near)
        times_s = time_s - self._config.active_window_s / 2, NEVER_S
        age_chunks(store.chunks, store.summaries, slots, near, *times_s, store.stable_confidence)

    def rest(self, view: View, map_from_camera: Transform, time_s: float, far: Births) -> None:
        """They count as last seen just before the active window."""
        self._now_s, store = float(time_s), self.store
        active = Selection(0, self._active_from_s, NEVER_S)
        slots = self._visible(view.camera, map_from_camera, active)
        times_s = -NEVER_S, self._active_from_s - 1
        age_chunks(store.chunks, store.summaries, slots, far, *times_s, store.stable_confidence)

    def _visible(
        self,
        camera: Camera,
        map_from_camera: Transform,
        selection: Selection,
        born: Births | None = None,
        max_opened: int | None = None,
    ) -> Ints1:
        seen_s = selection.seen_from_s, selection.seen_before_s
        return self.pages.visible(
            camera, inverse(map_from_camera), self._far_m, seen_s, born, max_opened
        )

    def _splat(
        self, slots: Ints1, selection: Selection, background: View, map_from_camera: Transform
    ) -> TimedView:
        pose, store = inverse(map_from_camera), self.store
        return self.splatter.splat(Drawing(store, slots, selection, pose, background, self._now_s))

    def state(self) -> State:
        """All surfels."""
        return {**self.pages.state(), "fused": np.array(self._fused, np.int64)}

    def state_without(self, doomed: Doomed) -> State:
        """Each surfel goes by its centre."""
        self.pages.erase(lambda points, born_s: doomed(points, born_s, 0.0))
        return self.state()

    def saved_bytes(self) -> int:
        """That of the pages."""
        return self.pages.saved_bytes

    def restore(self, state: State, time_s: float) -> None:
        """Take over the surfels of a state."""
        self._fused, self._now_s = int(checked(state, "fused", np.int64)), time_s
        self.pages.restore(state)

    def cloud(self) -> Cloud:
        """The stable surfels."""
        return self._cloud(self._counts())

    def pieces(self) -> Iterator[Cloud]:
        """A page at a time."""
        for counts in [{page: n} for page, n in self._counts().items() if n] or [{}]:
            yield self._cloud(counts)

    def preview(self, max_points: int) -> Cloud:
        """No more than so many."""
        return self._cloud(self._counts(), max_points)

    def parts(self) -> dict[int, tuple[int, Hashable]]:
        """The pages."""
        versions, shown = self.pages.versions(), self._shown_confidence()
        return {page: (count, (versions[page], shown)) for page, count in self._counts().items()}

    def part_cloud(self, key: int, max_points: int) -> Cloud:
        """A page's stable surfels."""
        return self._cloud(self.pages.counts(self._shown_confidence(), key), max_points)

    def __len__(self) -> int:
        return sum(self._counts().values())

    def _counts(self) -> dict[int, int]:
        return self.pages.counts(self._shown_confidence())

    def _cloud(self, counts: dict[int, int], max_points: int | None = None) -> Cloud:
        shown = self._shown_confidence()
        return cloud_of(self.pages, counts, shown, self._active_from_s, max_points)

    def _shown_confidence(self) -> float:
        """Of the first few views all is shown, since little has had the time to become stable."""
        young = self._fused <= 2 * self._config.stable_confidence
        return _ANY_CONFIDENCE if young else self._config.stable_confidence
