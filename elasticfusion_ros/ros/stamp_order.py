"""Keeps the stamps on TF rising when the frames of several cameras overtake each other."""


class StampOrder:
    """Time may start again, as a looping bag's does: a camera's own stamps then go back."""

    def __init__(self) -> None:
        self._latest_s: dict[str, float] = {}

    def admits(self, camera: str, stamp_s: float) -> bool:
        """Whether a frame is newer than all that the other cameras have sent."""
        if stamp_s < self._latest_s.get(camera, stamp_s):
            self._latest_s.clear()
        self._latest_s[camera] = stamp_s
        return all(stamp_s > each_s for name, each_s in self._latest_s.items() if name != camera)
