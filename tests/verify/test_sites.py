import numpy as np

from primer_ray.verify.sites import MAX_PAIRS, Sites


def test_a_large_network_gives_a_bounded_set_of_pairs_both_near_and_far(random):
    sites = Sites(np.arange(3000).astype(str), *random.uniform(0, 20, (2, 3000)))
    distance = np.hypot(*sites.offsets())
    assert len(distance) <= MAX_PAIRS
    assert min(np.mean(distance < 100), np.mean(distance > 500)) > 0.2
