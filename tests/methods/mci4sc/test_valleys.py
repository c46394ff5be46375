import numpy as np
import pytest

from si_mci4sc.methods.mci4sc.valleys import cluster, kmeans, principal_components


def clusters_of(points, rng):
    return cluster(principal_components(points, 8), 8, 12, 10.0, rng)


@pytest.mark.parametrize("shape", ["round", "long", "skewed"])
def test_one_cloud_is_rarely_split(shape):
    rng, split = np.random.default_rng(0), 0
    for _ in range(30):
        points = rng.standard_normal((400, 40))
        points[:, 0] += {"round": 0, "long": rng.normal(0, 4, 400), "skewed": rng.exponential(3, 400)}[shape]
        split += len(clusters_of(points, rng)) > 1
    assert split <= 2


@pytest.mark.parametrize("sizes", [(300, 300), (600, 60), (200, 200, 200, 200, 200)])
def test_clouds_five_sds_apart_are_found(sizes):
    rng, labels = np.random.default_rng(1), np.repeat(np.arange(len(sizes)), sizes)
    points = rng.standard_normal((len(labels), 40)) + 5 / np.sqrt(2) * np.eye(40)[labels]
    found = clusters_of(points, rng)
    assert len(found) == len(sizes)
    assert sum(np.bincount(labels[rows]).max() for rows in found) > 0.96 * len(labels)


def test_kmeans_leaves_each_point_nearest_its_own_mean():
    rng = np.random.default_rng(2)
    points = rng.standard_normal((300, 3))
    labels = kmeans(points, 5, rng, rounds=100)
    means = np.array([points[labels == k].mean(0) for k in range(5)])
    assert (np.linalg.norm(points[:, None] - means, axis=2).argmin(1) == labels).all()
