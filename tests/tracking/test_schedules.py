import pytest

from tests.commands import invoke, write_study


@pytest.mark.parametrize("cron", ["0 6 * * MON-FRI", "@daily", "0 6 L * *", "0 6 * * 1#2"])
def test_what_prefect_can_run_is_accepted(tmp_path, cron):
    assert invoke("check", write_study(tmp_path, schedule=cron)).exit_code == 0


@pytest.mark.parametrize("cron", ["61 6 * * *", "0 6 * * 5L", "H 6 * * *", "0 6 31 2 *", "0 6"])
def test_what_prefect_cannot_run_is_refused(tmp_path, cron):
    done = invoke("check", write_study(tmp_path, schedule=cron))
    assert (done.exit_code, "'schedule.cron'" in done.stderr) == (2, True)
