"""Gains for a flight of many images of an evenly grey ground."""

import numpy as np

from citydb.imagery import balance
from citydb.imagery.camera import Camera, View, rotation_of_angles


def test_dense_strips_that_overlap_little_are_balanced_with_each_other(monkeypatch):
    """Each frame has 92% in common with the next, and 30% with the next strip, whose exposure is another."""
    monkeypatch.setattr(balance, "MOST_TIES", 100_000)
    camera, down = Camera("c", 1000, 1000, 1000, 1000, 499.5, 499.5), rotation_of_angles(0, 0, 0)
    views = [View(camera, np.array([70.0 * strip, 8 * k, 100]), down) for strip in range(2) for k in range(160)]
    exposures = np.repeat([100, 130], 160) * np.random.default_rng(1).uniform(0.9, 1.1, 320)
    thumbnails = [np.full((8, 8, 3), exposure) for exposure in exposures]
    gains = balance.gains(views, thumbnails, lambda places: np.zeros(len(places)), 0)
    # Where the strips meet, 35 m to the side of each.
    found = np.log(exposures) + np.einsum(
        "nt,nt->n", gains[..., 0], [(1, u, 0, u * u - 2 / 3) for u in [0.7] * 160 + [-0.7] * 160]
    )
    assert np.abs(found[:160] - found[160:]).max() < 0.02 and np.abs(np.diff(found[:160])).max() < 0.01
