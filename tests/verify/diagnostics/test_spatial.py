from importlib.util import find_spec

import numpy as np
import pytest

from primer_ray.verify.cases import Cases
from primer_ray.verify.diagnostics.spatial import fit_ellipse, mean_spectrum
from primer_ray.verify.scores import correlation
from primer_ray.verify.sites import KM_PER_DEGREE, Sites
from primer_ray.verify.statistics import Statistics
from tests.verify.made import DAY, TIMES

needs_pysteps = pytest.mark.skipif(not find_spec("pysteps"), reason="pysteps is not installed")


@needs_pysteps
@pytest.mark.parametrize(("shape", "slope"), [((64, 64), -2), ((40, 96), -3)])
def test_the_spectrum_has_the_slope_that_was_set(random, shape, slope):
    wavenumber = np.hypot(np.fft.fftfreq(128)[:, None], np.fft.rfftfreq(128))
    noise = np.fft.rfft2(random.normal(size=(30, 128, 128)))
    fields = np.fft.irfft2(noise * np.maximum(wavenumber, 1 / 128) ** (slope / 2))[:, : shape[0], : shape[1]]
    wavelength, power = mean_spectrum(fields, 1)
    short = wavelength < 10
    assert np.polyfit(-np.log(wavelength[short]), np.log(power[short]), 1)[0] == pytest.approx(slope, abs=0.12)


@needs_pysteps
@pytest.mark.parametrize("axis", [0, 1])
def test_a_wave_peaks_at_its_length_along_either_side_of_a_rectangle(axis):
    wave = np.sin(2 * np.pi * np.indices((32, 64))[axis] / 8)
    wavelength, power = mean_spectrum(wave[None], 0.1)
    assert wavelength[power.argmax()] == pytest.approx(0.8)


@needs_pysteps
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
