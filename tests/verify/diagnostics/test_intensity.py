import numpy as np
import pytest

from primer_ray.verify.diagnostics.intensity import Intensities


def test_the_histogram_gives_numpys_quantiles_and_shares(random):
    values = np.maximum(random.gamma(0.3, 30, 30_000) - 1, 0).round(1).astype(np.float32)
    histogram = Intensities()
    for part in np.split(values, 3):
        histogram.add(part)
    edges = np.array([0.95, 4.95, 19.95])
    assert histogram.quantile(0.999) == pytest.approx(np.quantile(values, 0.999), rel=0.003)
    assert histogram.wet_share() == np.mean(values >= 1)
    assert histogram.shares(edges) == pytest.approx(np.histogram(values, edges)[0] / len(values))
