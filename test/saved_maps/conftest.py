import numpy as np
import pytest

from elasticfusion_ros import Slam


@pytest.fixture
def unpaged():
    """What a map has in pages, as the plain arrays that earlier files have."""

    def arrays(file):
        backend = Slam(load=file).backend
        keyframes = backend.atlas.keyframes
        parts = {
            "keyframes/coloured": [each.has_colour for each in keyframes],
            "keyframes/feature_counts": [len(each.features.points) for each in keyframes],
            "keyframes/depths_m": [each.depth_m for each in keyframes],
            "keyframes/colours": [each.colour for each in keyframes if each.has_colour],
            "keyframes/feature_points": [each.features.points for each in keyframes],
            "keyframes/descriptors": [each.features.descriptors for each in keyframes],
            "scans/depths_m": [each.depth_m for each in backend.scans.kept],
        }
        for index, volume in enumerate(getattr(backend.model, "volumes", ())):
            parts[f"model/volume_{index}/blocks"] = [p.read() for p in volume.state()["pages"]]
        if backend.model.name == "directional":
            parts["model/surfels"] = [page.read() for page in backend.model.state()["pages"]]
        return {name: np.concatenate(each, axis=None) for name, each in parts.items() if each}

    return arrays


@pytest.fixture
def is_kept():
    """Whether an earlier file's array is in a new one. Chunks have gained a field since."""

    def compare(old, new):
        if "spacing" not in (new.dtype.names or ()):
            return old.tobytes() == new.tobytes()
        was, now = old["confidence"] > 0, new["confidence"] > 0
        fields = (np.array_equal(old[name][was], new[name][now]) for name in old.dtype.names)
        return all(fields) and (new["spacing"][now] == 1).all()

    return compare
