import numpy as np
import xarray as xr

from primer_ray.data.prepared import Prepared
from primer_ray.verify.baselines.background import Background
from tests.verify.made import DAY, DOMAIN, TIMES


def test_forecasts_with_different_starts_are_read_together(world, tmp_path):
    def forecast(starts, amount):
        axes = {"init_time": TIMES[starts], "lead_time": DAY * np.array([1, 2])}
        return xr.DataArray(np.full((len(starts), 2, *DOMAIN.shape), amount), axes, (*axes, "lat", "lon"))

    world.prepare(tmp_path, ours=forecast([150, 151], 2.0), theirs=forecast([151, 152], 6.0))
    background = Background(Prepared(str(tmp_path)), ["ours", "theirs"])
    cases = background.cases("test")

    assert cases.init_time.tolist() == TIMES[[150, 150, 151, 151, 152, 152]].tolist()
    assert background.fields(cases)[:, 0, 0].tolist() == [2, 2, 4, 4, 6, 6]
