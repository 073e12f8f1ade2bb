from hypothesis import given
from hypothesis import strategies as st

from elasticfusion_ros.ros.image_pairing import Pairing


def play(events, take_every=1):
    """Events are (arrival, is_depth, stamp); each image is its own stamp."""
    pairing, pairs = Pairing(0.05), []
    for count, (_, is_depth, stamp_s) in enumerate(sorted(events), start=1):
        (pairing.add_depth if is_depth else pairing.add_colour)(stamp_s, stamp_s)
        if count % take_every == 0 and (pair := pairing.take()):
            pairs.append(pair)
    return pairing, pairs


def stream(is_depth, count, offset_s=0.0, delay_s=0.0, rate_hz=30):
    stamps_s = [index / rate_hz + offset_s for index in range(count)]
    return [(stamp_s + delay_s, is_depth, stamp_s) for stamp_s in stamps_s]


@given(st.floats(-0.016, 0.016), st.floats(-0.1, 0.1))
def test_each_depth_gets_its_own_colour_whichever_arrives_first(offset_s, delay_s):
    depth, colour = stream(True, 30), stream(False, 30, offset_s, delay_s)
    pairing, pairs = play(depth + colour)
    assert pairs == [(d[2], c[2]) for d, c in zip(depth, colour, strict=True)]
    assert pairing.dropped == 0


def test_colour_at_half_the_rate_serves_every_depth_image_it_can():
    _, pairs = play(stream(True, 29) + stream(False, 15, 0.001, rate_hz=15))
    assert len(pairs) >= 15
    assert all(abs(depth - colour) < 0.035 for depth, colour in pairs)


def test_a_slow_consumer_gets_the_newest_and_the_rest_is_counted():
    pairing, pairs = play(stream(True, 40) + stream(False, 40), take_every=8)
    assert [round(30 * depth) for depth, _ in pairs] == list(range(3, 40, 4))
    assert (pairing.received, pairing.dropped) == (40, 30)


def test_a_bag_that_starts_again_is_paired_again():
    once = stream(True, 20) + stream(False, 20)
    _, pairs = play(once + [(arrival + 1, *rest) for arrival, *rest in once])
    assert pairs == 2 * [(index / 30, index / 30) for index in range(20)]


def test_stamps_from_two_clocks_are_noticed():
    pairing, pairs = play(stream(True, 30) + stream(False, 30, 7.0, -7.0))
    assert not pairs and round(pairing.mismatch_s, 1) == 7.0
    assert play(stream(True, 30) + stream(False, 30))[0].mismatch_s is None


def test_a_driver_that_does_not_stamp_is_noticed():
    unstamped = [(arrival, is_depth, 0.0) for arrival, is_depth, _ in stream(True, 12)]
    pairing, pairs = play(unstamped + stream(False, 12))
    assert len(pairs) == 1 and pairing.is_frozen
    pairing.add_depth(1.0, 1.0)
    assert not pairing.is_frozen
