import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import effectflow


def drawn(rows=900):
    rng = np.random.default_rng(4)
    z, group = rng.normal(size=rows), rng.integers(25, size=rows)
    x = z + rng.normal(size=rows)
    y = x + (x >= 0) + rng.normal(size=25)[group] + rng.normal(size=rows)
    return pd.DataFrame({"x": x, "y": y, "z": z, "g": group, "w": rng.uniform(0.3, 3, rows)})


def band_of(frame, **settings):
    result = effectflow.estimate(frame, outcome="y", score="x", cutoff=0, bootstrap=0, **settings)
    [chart] = [chart for chart in result.to_dict()["charts"] if chart["name"] == "outcome"]
    [band] = [layer for layer in chart["layers"] if layer["kind"] == "band"]
    return pd.DataFrame({key: band[key] for key in ("x", "low", "high")}, dtype=float), chart


@pytest.mark.parametrize(
    "settings",
    [{}, {"weights": "w", "cluster": "g", "level": 0.8, "treated": "below"}, {"kink": True}],
)
def test_the_band_is_that_of_weighted_least_squares_on_each_side(settings):
    frame, level = drawn(), settings.get("level", 0.95)
    band, chart = band_of(frame, design="rd_local", bandwidth=1.5, **settings)
    assert f"{level:.0%} band" in chart["caption"]
    assert ("clusters" in chart["caption"]) == ("cluster" in settings)
    powers = 3 if "kink" in settings else 2
    for own in (band[:20], band[21:41]):
        side = frame[(frame.x * np.sign(own.x.sum())).between(0, 1.5)]
        weights = (1 - side.x.abs() / 1.5) * (side.w if "weights" in settings else 1)
        groups = side.g if "cluster" in settings else side.index
        fit = sm.WLS(side.y.to_numpy(), np.vander(side.x, powers), weights).fit(
            cov_type="cluster", cov_kwds={"groups": np.array(groups)}, use_t=True
        )
        expected = fit.t_test(np.vander(own.x, powers)).conf_int(1 - level)
        np.testing.assert_allclose(own[["low", "high"]], expected, atol=1e-8)


def test_rd_global_draws_the_band_at_its_level():
    given = {"design": "rd_global", "covariates": ["z"], "repeats": 1, "level": 0.9}
    band, _ = band_of(drawn(), **given)
    local, _ = band_of(drawn(), design="rd_local", covariates=["z"], level=0.9)
    pd.testing.assert_frame_equal(band, local)
