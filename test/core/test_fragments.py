"""The kernel's counters, as a station on a lossy link showed them."""

from elasticfusion_ros.ros.fragments import FragmentWatch


def test_only_failures_that_are_no_timeouts_are_an_overflow(tmp_path):
    def count(timeouts, failures):
        names = "Ip: Forwarding ReasmTimeout ReasmReqds ReasmOKs ReasmFails"
        (tmp_path / "snmp").write_text(f"{names}\nIp: 2 {timeouts} 9 9 {failures}\nIcmp: InMsgs\n")

    watch = FragmentWatch(tmp_path / "snmp")
    assert not watch.has_overflowed()  # another system has no such file
    count(176, 176)
    assert not watch.has_overflowed()
    count(1037, 1613)
    assert watch.has_overflowed() and not watch.has_overflowed()
