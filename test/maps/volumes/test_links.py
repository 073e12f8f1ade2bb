"""Robust links between submaps."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from elasticfusion_ros.core.geometry.transforms import (
    from_twist,
    separation,
)
from elasticfusion_ros.maps.submaps.edges import Links, robust_mean


def poses(random, count, sigma=1.0):
    return np.array([from_twist(twist) for twist in random.normal(0, sigma, (count, 6))])


def test_the_mean_shrugs_off_outliers_and_heeds_its_prior():
    twists = np.random.default_rng(0).normal(0.004, 0.001, (20, 6))
    twists[:4] += 0.5
    mean, inliers = robust_mean(twists)
    assert inliers.tolist() == [False] * 4 + [True] * 16
    assert mean == pytest.approx(0.004, abs=0.0025)
    assert robust_mean(twists[4:], 48)[0] == pytest.approx(twists[4:].mean(axis=0) / 4)


@given(st.integers(0, 1000), st.booleans())
def test_a_link_is_the_relative_pose_and_refuses_a_contradiction(seed, backwards):
    random, links = np.random.default_rng(seed), Links()
    b_from_a, start = poses(random, 2)
    in_a = start @ poses(random, 12, 0.05)
    observed = np.stack([in_a, b_from_a @ in_a @ poses(random, 12, 0.002)], axis=1)
    assert links.observe(5, 2, observed[:, ::-1]) if backwards else links.observe(2, 5, observed)
    observed[:, 1, 0, 3] += 0.5
    assert not links.observe(2, 5, observed)
    site_in_a, site_in_b = links.sites(2, 5)
    assert links.state()["pairs"].tolist() == [[2, 5]]
    assert np.array_equal(links.sites(5, 2), [site_in_b, site_in_a])
    assert np.all(np.less(separation(b_from_a @ site_in_a, site_in_b), (0.004, 0.25)))
