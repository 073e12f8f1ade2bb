"""Whether Linux drops the pieces of large messages, as it does after losses on a radio link."""

from pathlib import Path

REMEDY = (
    "The network loses packets, and what is left of their messages has filled the kernel's buffer, "
    "so frames stall: run `sudo sysctl net.ipv4.ipfrag_time=3` on this machine."
)
_A_FEW = 10


class FragmentWatch:
    """Pieces wait 30 s for the rest. Failures beyond those that timed out found no room."""

    def __init__(self, counters: Path = Path("/proc/net/snmp")) -> None:
        self._counters = counters
        self._refused = self._count()

    def has_overflowed(self) -> bool:
        """Since the last call."""
        before, self._refused = self._refused, self._count()
        return self._refused - before > _A_FEW

    def _count(self) -> int:
        try:
            names, values = (line.split() for line in self._counters.read_text().splitlines()[:2])
            counts = dict(zip(names, values, strict=True))
            return int(counts["ReasmFails"]) - int(counts["ReasmTimeout"])
        except (OSError, KeyError, ValueError):
            return 0
