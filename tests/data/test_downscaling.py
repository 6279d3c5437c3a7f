import numpy as np
import pytest

from primer_ray.data.downscaling import block_side, mean_preserving, with_detail

Y, X = np.mgrid[:36, :30] + 0.5
STORM = (1 + 20 * np.exp(-((Y - 16) ** 2 + (X - 14) ** 2) / 60)).astype(np.float32)


def means(field):
    return field.reshape(*field.shape[:-2], 6, 6, 5, 6).mean((-3, -1))


BLOCKS = means(STORM).repeat(6, 0).repeat(6, 1)


def test_blocks_are_found_in_the_values_even_where_the_domain_cuts_them():
    assert [block_side(one) for one in (BLOCKS, BLOCKS[4:-5, 1:], STORM, 0 * STORM)] == [6, 6, 1, 1]


def test_interpolation_keeps_the_blocks_means_and_finds_the_storm_again():
    smooth = mean_preserving(BLOCKS, 6)
    np.testing.assert_allclose(means(smooth), means(STORM), rtol=0.06)
    assert np.abs(smooth - STORM).mean() < 0.2 * np.abs(BLOCKS - STORM).mean()


def test_a_gap_stays_a_gap_and_spoils_nothing_beside_it():
    gappy = np.where((Y < 6) & (X < 6), np.nan, BLOCKS)
    np.testing.assert_array_equal(np.isnan(mean_preserving(gappy, 6)), np.isnan(gappy))


def test_detail_follows_the_contrast_between_blocks_and_adds_no_rain():
    white = np.random.default_rng(0).standard_normal((40, *STORM.shape), np.float32)
    detailed = with_detail(BLOCKS, white, 0.5)
    detail = np.sqrt(detailed).std(0)
    assert detailed.mean() == pytest.approx(STORM.mean(), rel=0.02)
    assert detail[8:24, 6:22].mean() > 2 * detail[-3:].mean()
