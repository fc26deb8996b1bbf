"""How a study looks in MLflow's UI: its runs' names, its saved view, and the links to them."""

import json
from collections.abc import Sequence
from urllib.parse import quote

from effectflow.schemas.as_of import AsOf, shown

VIEW = "mlflow.sharedViewState.estimates"
_WORKFLOW = "workflowType=machine_learning"
_MOST_COMPARED = 8


def run_name(as_of: AsOf, overridden: bool, answer: str = "") -> str:
    """The name is the only column of ours in the default table, and is cut short there. So it has
    what matters first, and not the study's name, which is the experiment's."""
    day, _, time = shown(as_of.moment.replace(second=0)).partition(" ")
    return day + " overridden" * overridden + (answer and f": {answer}") + (time and f" at {time}")


def experiment_tags() -> dict[str, str]:
    """Open the UI on the table of runs, not on its pages for language models, and offer a saved
    view: the estimate and then its interval, for the study as written, the latest date first."""
    # The UI cuts a cell short, and would show a p-value of 1.1e-61 as "1.1...".
    columns = [f"metrics.`{name}`" for name in ("estimate", "conf_low", "conf_high", "std_error")]
    columns += ["metrics.`n`", "params.`level`", "tags.`warnings`"]
    columns.insert(0, "attributes.`Experiment Name`")  # shown only beside other studies' runs
    state = {
        "selectedColumns": columns,
        "columnOrder": columns,
        "orderByKey": "metrics.`as_of`",
        "orderByAsc": False,
        "searchFilter": "tags.`effectflow.overridden` = 'false'",
    }
    view = {"name": "Estimates", "createdAt": 1767225600000, "state": json.dumps(state)}
    return {"mlflow.experimentKind": "custom_model_development", VIEW: json.dumps(view)}


def runs_link(server: str, experiments: Sequence[str]) -> str:
    """The runs of some studies, in the saved view. Of none, or of many, it is their list."""
    view = f"{_WORKFLOW}&viewStateShareKey=estimates"
    if not 0 < len(experiments) <= _MOST_COMPARED:
        return f"{server}/#/experiments?{_WORKFLOW}"
    if len(experiments) > 1:
        listed = quote(json.dumps(experiments, separators=(",", ":")))
        return f"{server}/#/compare-experiments/s?experiments={listed}&{view}"
    return f"{server}/#/experiments/{experiments[0]}/runs?{view}"


def run_link(server: str, experiment: str, run_id: str) -> str:
    return f"{server}/#/experiments/{experiment}/runs/{run_id}?{_WORKFLOW}"
