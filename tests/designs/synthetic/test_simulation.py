import pytest

from effectflow.analysis.pipeline import prepare
from effectflow.analysis.runner import LocalRunner
from effectflow.analysis.snapshots import snapshot_of
from effectflow.analysis.studies import parse_settings
from effectflow.designs.scenarios import get_scenario
from effectflow.simulation import montecarlo, rehearsal
from tests.designs.synthetic.studies import ROLES, long, paths, run


@pytest.mark.parametrize("case", ["noisy_region", "waves"])
def test_the_interval_covers_and_the_weights_remove_the_plain_differences_bias(case):
    scenario = get_scenario(name := f"synthetic.{case}")
    settings = parse_settings({**scenario.settings, "diagnostics": False})
    done = montecarlo.replicate_scenario(name, scenario.rows, settings, 0, 60)
    headline, _, difference = montecarlo.summarize(done, scenario.truth, 0.95).estimators
    assert headline.coverage.value >= 0.89
    assert abs(headline.bias.value) < difference.bias.value / 2


def test_the_jackknife_covers_with_five_controls():
    results = [run(long(paths(35, seed=seed), [14] * 30)) for seed in range(80)]
    assert sum(result.conf_low < 0 < result.conf_high for result in results) >= 72


def test_the_detectable_effect_is_that_of_the_units_own_noise():
    settings, found = parse_settings({**ROLES, "diagnostics": False}), []
    for noise in (0, 2):
        outcomes = paths()
        outcomes[0] += noise * (paths(seed=1)[0] - paths(seed=1)[0].mean())
        frame = long(outcomes, effect=30)
        data = prepare(LocalRunner(1), snapshot_of(frame), settings)
        world, real = rehearsal.fit_world(data, settings, None), run(frame)
        done = rehearsal.rehearse(data, world, settings, 0, 40)
        assert world.effect == pytest.approx(real.estimate)
        assert montecarlo.summarize(done, world.effect, 0.95).estimators[0].coverage.value > 0.85
        found.append(rehearsal.detectable_effect(done, world.effect))
        assert 1 < found[-1] / (real.conf_high - real.estimate) < 2
    assert found[1] > 1.5 * found[0]
