import numpy as np
import pytest

from primer_ray.verify.fields.statistics import WINDOWS, FieldStatistics, wavelengths
from tests.verify.made import crps_by_pairs

COARSE = np.arange(12) // 4, np.arange(16) // 4


def scored(members, observed, coarse=COARSE):
    return FieldStatistics.of(members, observed, coarse, np.array([0.5, 2]))


@pytest.fixture
def rain(random):
    return random.gamma(0.5, 2, (6, 12, 16)).astype(np.float32)


def test_the_crps_of_cells_and_of_peaks_follow_their_definitions(rain):
    peaks, found = rain.reshape(6, 3, 4, 4, 4).max((2, 4)), scored(rain[1:], rain[0])
    for name, values in (("crps", rain), ("peaks", peaks)):
        assert found.mean(name) == pytest.approx(crps_by_pairs(np.moveaxis(values[1:], 0, -1), values[0]).mean())


def test_a_ramp_of_square_roots_is_as_rough_as_its_slope_says():
    ramp = np.tile(0.5 * np.arange(16), (12, 1)) ** 2
    assert scored(ramp[None], ramp).roughness == pytest.approx([0.5**2 / 2, 1.5**2 / 2])


def test_the_fractions_skill_score_over_two_scenes_is_that_of_pysteps(rain):
    theirs = pytest.importorskip("pysteps.verification.spatialscores")
    found = 1 - (scored(rain[:1], rain[1]) + scored(rain[2:3], rain[3])).mean("fractions")
    for (row, column), ours in np.ndenumerate(found):
        sums = theirs.fss_init((0.5, 2)[row], WINDOWS[column])
        theirs.fss_accum(sums, rain[0], rain[1])
        theirs.fss_accum(sums, rain[2], rain[3])
        assert ours == pytest.approx(theirs.fss_compute(sums))


def test_a_wave_has_its_power_at_its_wavelength():
    pytest.importorskip("pysteps")
    wave = np.tile(2 + np.sin(2 * np.pi * np.arange(32) / 8), (24, 1)) ** 2
    power = scored(wave[None], wave, (np.arange(24), np.arange(32))).mean("power")
    assert wavelengths(wave.shape, len(power))[power.argmax()] == 8


def test_missing_cells_count_in_no_score(rain):
    observed, wild = rain[0].copy(), rain[1:].copy()
    observed[:, 10:], wild[..., 10:] = np.nan, 99
    found, cut = scored(wild, observed), scored(rain[1:, :, :10], rain[0, :, :10], (COARSE[0], COARSE[1][:10]))
    for name in ("crps", "peaks", "rain", "wet", "differences", "fractions"):
        assert found.mean(name) == pytest.approx(cut.mean(name))
    assert found.power == pytest.approx(scored(rain[1:], observed).power)
