import pytest

from effectflow.analysis.pipeline import Analysis, prepare
from effectflow.analysis.runner import LocalRunner
from effectflow.analysis.snapshots import snapshot_of
from effectflow.analysis.steps import STEPS, readers_of
from effectflow.analysis.studies import parse_settings
from effectflow.workspace.keys import Keys
from tests.cases import DESIGNS, get_case

COMMON = {"seed": 1, "small_sample": False, "level": 0.9, "bootstrap": 9, "planned_rows": 10_000}


@pytest.mark.parametrize("design", DESIGNS)
def test_a_setting_changes_nothing_before_the_step_that_is_said_to_read_it(design):
    case, readers = get_case(design), readers_of(design)
    base = parse_settings(case.settings)
    data = prepare(LocalRunner(1), snapshot_of(case.frame()), base)

    def keys(settings):
        analysis = Analysis.of(data, settings)
        steps = analysis.split_stages(), analysis.nuisance_stages(), [analysis.plan.final]
        return [settings.layout(), *(set(map(Keys().of, stages)) for stages in steps)]

    common = {name: value for name, value in COMMON.items() if name not in case.refused}
    for name, value in (common | case.options).items():
        changes = value if isinstance(value, dict) and name in value else {name: value}
        if done := min(STEPS.index(readers[key]) for key in changes):
            before, after = keys(base), keys(parse_settings(case.settings | changes))
            assert after[0] == before[0], name
            # A later choice may need stages that the default doesn't, or fewer, but only `split`'s.
            assert after[2:done] == before[2:done], name
