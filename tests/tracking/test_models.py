"""A tracked run's model of each row's effect."""

import json
import subprocess
import sys

import numpy as np
import pytest

import effectflow
from effectflow import InputError
from tests.designs.ate.test_targeting import STUDY, customers
from tests.service.servers import mlflow_client

pytestmark = pytest.mark.xdist_group("served")

SCORE = """
import json, sys, mlflow, pandas
mlflow.set_tracking_uri(sys.argv[1])
model = mlflow.pyfunc.load_model(sys.argv[2])
effects = model.predict(pandas.read_csv(sys.argv[3]))
print(json.dumps([model.metadata.signature.inputs.input_names(), effects.tolist()]))
"""


def test_another_process_scores_with_it_and_it_holds_no_label_or_row(up, tmp_path):
    frame, new = customers(600), customers(20, 1)
    study = {"name": "targeted", "track_labels": False, **STUDY, "missing": "indicate"}
    result = effectflow.run(study, data=frame)
    new.loc[0, "noise"] = new.loc[1, "region"] = np.nan
    new.to_csv(tmp_path / "new.csv", index=False)
    arguments = [result.run.tracking_uri, result.model_uri, tmp_path / "new.csv"]
    scored = subprocess.run(
        [sys.executable, "-c", SCORE, *arguments], capture_output=True, text=True
    )
    assert scored.returncode == 0, scored.stderr
    names, effects = json.loads(scored.stdout.splitlines()[-1])
    assert names == STUDY["covariates"] and effects == pytest.approx(result.predict(new).tolist())

    (logged := tmp_path / "logged").mkdir()
    mlflow_client(up.workspace).download_artifacts(result.run.mlflow_run_id, "", logged)
    assert [path.name for path in logged.iterdir()] == ["model"]
    text = "".join(path.read_text() for path in logged.rglob("*") if path.is_file())
    assert "westland" not in text.lower() and not any(str(x) in text for x in frame["noise"])
    with pytest.raises(InputError, match=result.model_uri):
        effectflow.load(result.run.result).predict(new)
