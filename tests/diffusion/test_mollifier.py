import numpy as np
import torch
from scipy.fft import dctn, idctn

from primer_ray.diffusion.mollifier import Mollifier

FIELD = torch.randn(9, 14, generator=torch.Generator().manual_seed(0))
GAIN = np.outer(*(np.exp(-((np.pi * np.arange(n) * 0.5 / n) ** 2) / 2) for n in FIELD.shape))


def test_on_a_full_grid_it_and_its_inverse_have_the_stated_gains():
    mollify = Mollifier(torch.ones(9, 14, dtype=torch.bool))
    np.testing.assert_allclose(mollify(FIELD), idctn(GAIN * dctn(FIELD.numpy())), atol=1e-5)
    wiener = (1 + 0.25**2) * GAIN / (GAIN**2 + 0.25**2)
    np.testing.assert_allclose(mollify.invert(FIELD), idctn(wiener * dctn(FIELD.numpy())), atol=0.01)


def test_missing_cells_do_not_count_as_zero():
    mask = FIELD > 0.3
    smooth = Mollifier(mask)(torch.where(mask, 5.0, torch.nan))
    torch.testing.assert_close(smooth[mask], torch.full_like(smooth[mask], 5))


def test_the_noise_scale_is_that_of_mollified_noise():
    torch.manual_seed(0)
    mollify = Mollifier(FIELD > 0)
    torch.testing.assert_close(mollify(torch.randn(20_000, 9, 14)).std(0), mollify.noise_scale, atol=0.02, rtol=0)
