import numpy as np
import properscoring
import pytest
from scipy import stats
from sklearn.metrics import brier_score_loss

from primer_ray.verify import scores


def test_crps_of_a_worked_example():
    # Errors 2, 1, 2 have the mean 5/3; the pairs differ by 1, 4 and 3, so the spread term is 2 × 8 / 12.
    assert scores.fair_crps(np.array([4.0, 0.0, 1.0]), np.array(2.0)) == pytest.approx(5 / 3 - 4 / 3)


def test_crps_is_properscorings_with_the_spread_term_made_fair(random):
    members, observed = random.gamma(0.5, 8, (200, 7)), random.gamma(0.5, 8, 200)
    error = np.abs(members - observed[:, None]).mean(1)
    spread = error - properscoring.crps_ensemble(observed, members)
    np.testing.assert_allclose(scores.fair_crps(members, observed), error - spread * 7 / 6, atol=1e-12)


@pytest.mark.parametrize("size", [2, 20])
def test_crps_of_any_ensemble_size_expects_that_of_its_distribution(random, size):
    found = scores.fair_crps(random.normal(1, 2, (100_000, size)), np.full(100_000, 2.5)).mean()
    assert found == pytest.approx(properscoring.crps_gaussian(2.5, 1, 2), rel=0.01)


def test_crps_of_one_member_is_its_absolute_error():
    assert scores.fair_crps(np.array([[3.0], [1.0]]), np.array([1.0, 5.0])).tolist() == [2, 4]


def test_threshold_weighted_crps_is_the_brier_score_integrated_above_the_threshold(random):
    members, observed = random.gamma(2, 4, (20, 6)), random.gamma(2, 4, 20)
    amounts = np.arange(7, 80, 0.001)
    chance = (members[..., None] > amounts).mean(1)
    fair_brier = (chance - (observed[:, None] > amounts)) ** 2 - chance * (1 - chance) / 5
    assert scores.threshold_weighted_crps(members, observed, 7) == pytest.approx(0.001 * fair_brier.sum(1), abs=0.002)


@pytest.mark.parametrize("size", [1, 4, 5])
def test_the_error_of_the_median_is_that_of_numpys(random, size):
    members, observed = random.gamma(0.5, 8, (50, size)), random.gamma(0.5, 8, 50)
    assert scores.error_of_median(members, observed) == pytest.approx(np.abs(np.median(members, 1) - observed))


def test_a_small_calibrated_ensemble_expects_the_error_that_it_has(random):
    members, observed = random.normal(size=(100_000, 3)), random.normal(size=100_000)
    assert scores.expected_error(members).mean() == pytest.approx(1 + 1 / 3, rel=0.01)
    assert ((members.mean(1) - observed) ** 2).mean() == pytest.approx(1 + 1 / 3, rel=0.02)


def test_a_tie_is_shared_among_the_ranks_that_it_spans():
    members = np.array([[0.0, 0.0, 5.0], [1.0, 2.0, 3.0]])
    assert scores.rank_counts(members, np.array([0.0, 9.0])) == pytest.approx([1 / 3, 1 / 3, 1 / 3, 1])


def test_ranks_of_a_calibrated_ensemble_are_flat_though_most_values_are_dry(random):
    rain = np.maximum(random.normal(-1, 1, (50_000, 10)), 0)
    assert scores.rank_counts(rain[:, 1:], rain[:, 0]) == pytest.approx(np.full(10, 5000), rel=0.04)


def test_brier_score_counts_rain_that_equals_the_threshold(random):
    members, observed = (random.integers(0, 4, size).astype(np.float32) / 5 for size in ((300, 8), 300))
    found = scores.brier(members, observed, np.array([0.2, 0.6])).mean(0)
    expected = [brier_score_loss(observed > edge, (members > edge).mean(1)) for edge in (0.1, 0.5)]
    assert found == pytest.approx(expected)


def test_variogram_score_of_a_worked_example():
    # The readings differ by 9, the members by 4 and by 16: (3 − (2 + 4) / 2)² = 0. Then by 1: (1 − 3)² = 4.
    members = np.array([[[0.0, 16.0], [4.0, 0.0]]] * 2)
    terms = scores.variogram_terms(members, np.array([[9.0, 0.0], [1.0, 2.0]]), ([0], [1]))
    assert terms.tolist() == [[0], [4]]


def test_correlation_is_scipys_over_the_places_that_are_known(random):
    x, y = random.normal(size=(2, 50))
    x[:5] = y[5:10] = np.nan
    assert scores.correlation(scores.moments(x, y, 0)) == pytest.approx(stats.pearsonr(x[10:], y[10:])[0])


def test_a_constant_has_no_correlation(random):
    assert np.isnan(scores.correlation(scores.moments(np.full(49, 0.1), random.normal(size=49), 0)))


@pytest.mark.parametrize(
    ("estimate", "expected"),
    [([1, 2, 3], 1), ([2, 4, 6], 1 - 2**0.5), ([2, 3, 4], 0.5), ([3, 2, 1], -1)],
    ids=["perfect", "doubled", "shifted", "reversed"],
)
def test_kge_in_closed_form(estimate, expected):
    sums = scores.moments(np.array(estimate, float), np.array([1.0, 2, 3]), 0)
    assert scores.kge(sums) == pytest.approx(expected)
