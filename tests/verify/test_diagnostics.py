import numpy as np
import pytest
from scipy import stats
from scipy.signal import lfilter

from primer_ray.verify.cases import Cases
from primer_ray.verify.diagnostics.climate import statistics
from primer_ray.verify.diagnostics.ellipse import fit_ellipse
from primer_ray.verify.diagnostics.intensity import Intensities
from primer_ray.verify.diagnostics.persistence import Persistence
from primer_ray.verify.diagnostics.spectrum import mean_spectrum
from primer_ray.verify.scores import correlation
from primer_ray.verify.sites import KM_PER_DEGREE, MAX_PAIRS, Sites
from primer_ray.verify.statistics import Statistics
from tests.verify.made import DAY, TIMES


@pytest.fixture
def random():
    return np.random.default_rng(0)


@pytest.mark.parametrize(("shape", "slope"), [((64, 64), -2), ((40, 96), -3)])
def test_the_spectrum_has_the_slope_that_was_set(random, shape, slope):
    wavenumber = np.hypot(np.fft.fftfreq(128)[:, None], np.fft.rfftfreq(128))
    noise = np.fft.rfft2(random.normal(size=(30, 128, 128)))
    fields = np.fft.irfft2(noise * np.maximum(wavenumber, 1 / 128) ** (slope / 2))[:, : shape[0], : shape[1]]
    wavelength, power = mean_spectrum(fields, 1)
    short = wavelength < 10
    assert np.polyfit(-np.log(wavelength[short]), np.log(power[short]), 1)[0] == pytest.approx(slope, abs=0.12)


@pytest.mark.parametrize("axis", [0, 1])
def test_a_wave_peaks_at_its_length_along_either_side_of_a_rectangle(axis):
    wave = np.sin(2 * np.pi * np.indices((32, 64))[axis] / 8)
    wavelength, power = mean_spectrum(wave[None], 0.1)
    assert wavelength[power.argmax()] == pytest.approx(0.8)


def test_missing_cells_do_not_lower_the_spectrum(random):
    fields = random.normal(5, 2, (200, 24, 32))
    fields[:, :, :13] = np.nan
    assert mean_spectrum(fields, 1)[1][2:] == pytest.approx(4, rel=0.15)


@pytest.mark.parametrize("orientation", [30, 115])
def test_the_ellipse_that_was_set_is_found_from_rain_at_stations(random, orientation):
    east, north = random.uniform(-100, 100, (2, 50))
    sites = Sites(np.arange(50).astype(str), 60 + north / KM_PER_DEGREE, 179.5 + 2 * east / KM_PER_DEGREE)
    turned = (east + 1j * north) * np.exp(-1j * np.radians(orientation))
    apart = turned[:, None] - turned
    fields = random.multivariate_normal(np.zeros(50), 0.6 ** np.hypot(apart.real / 50, apart.imag / 30), 2000)
    sums = Statistics(Cases.of_steps(TIMES[0] + DAY * np.arange(2000), DAY), sites, 1, np.array([1.0]))
    sums.add(slice(None), fields[..., None], fields)

    ellipse = fit_ellipse(*sites.offsets(), correlation(sums.pair_moments))

    assert (ellipse.major, ellipse.minor, ellipse.focal_length) == pytest.approx((50, 30, 40), rel=0.1)
    assert ellipse.orientation == pytest.approx(orientation, abs=4)


def test_no_ellipse_is_made_up_where_stations_lie_beyond_it(random):
    assert fit_ellipse(*random.normal(0, 100, (2, 200)), random.uniform(0, 0.4, 200)) is None


def test_a_large_network_gives_a_bounded_set_of_pairs_both_near_and_far(random):
    sites = Sites(np.arange(3000).astype(str), *random.uniform(0, 20, (2, 3000)))
    distance = np.hypot(*sites.offsets())
    assert len(distance) <= MAX_PAIRS
    assert min(np.mean(distance < 100), np.mean(distance > 500)) > 0.2


def test_a_planted_eof_is_found_despite_gaps(random):
    pattern = np.sin(np.linspace(0, 5, 80))
    fields = 10 + 3 * random.normal(size=(600, 1)) * pattern + random.normal(size=(600, 80))
    fields[random.random(fields.shape) < 0.05] = np.nan
    assert statistics(fields)["first_eof"] @ pattern / np.linalg.norm(pattern) > 0.99


def test_climate_statistics_are_scipys(random):
    fields = random.gamma(0.5, 4, (300, 5))
    fields[:20, 0] = np.nan
    found, expected = statistics(fields), stats.describe(fields[20:, 0], ddof=0)
    assert [found[name][0] for name in ("mean", "deviation", "maximum", "skewness")] == pytest.approx(
        [expected.mean, expected.variance**0.5, expected.minmax[1], expected.skewness]
    )
    assert found["wet_frequency"][0] == np.mean(fields[20:, 0] >= 1)


def test_the_histogram_gives_numpys_quantiles_and_shares(random):
    values = np.maximum(random.gamma(0.3, 30, 30_000) - 1, 0).round(1).astype(np.float32)
    histogram = Intensities()
    for part in np.split(values, 3):
        histogram.add(part)
    edges = np.array([0.95, 4.95, 19.95])
    assert histogram.quantile(0.999) == pytest.approx(np.quantile(values, 0.999), rel=0.003)
    assert histogram.wet_share() == np.mean(values >= 1)
    assert histogram.shares(edges) == pytest.approx(np.histogram(values, edges)[0] / len(values))


def persistent(random, shape):
    return lfilter([0.6], [1, -0.8], random.normal(size=shape), axis=0)


def fed(members, observed, follows):
    persistence = Persistence(follows)
    for first in range(0, len(members), 7):
        block = slice(first, first + 7)
        persistence.add(block, members[block], observed[block])
    return persistence


def test_autocorrelation_is_that_of_the_process_across_blocks(random):
    series = persistent(random, (700, 60, 4))
    found = fed(series, series[..., 0], np.arange(700) > 0).autocorrelation()
    assert found == pytest.approx(0.8 ** np.arange(1, 11), abs=0.02)


def test_steps_are_never_joined_across_a_gap(random):
    series = persistent(random, (70, 5, 4))
    persistence = fed(series, series[..., 0], np.arange(70) % 3 > 0)
    assert np.isfinite(persistence.autocorrelation()).tolist() == [True, True] + [False] * 8
    assert np.isnan(persistence.spread_skill_of_sums())


def test_sums_show_members_that_do_not_persist_as_the_truth_does(random):
    truth, follows = persistent(random, (700, 60)), np.arange(700) > 0
    variance = (0.8 ** np.abs(np.subtract.outer(range(5), range(5)))).sum()
    coherent = fed(persistent(random, (700, 60, 20)), truth, follows)
    flickering = fed(random.normal(size=(700, 60, 20)), truth, follows)
    assert coherent.spread_skill_of_sums() == pytest.approx(1, abs=0.03)
    assert flickering.spread_skill_of_sums() == pytest.approx(np.sqrt(5 * 1.05 / (variance + 5 / 20)), abs=0.02)
