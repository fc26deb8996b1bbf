"""A model of each row's effect, in the form that `mlflow.pyfunc.load_model` reads.

The model is one JSON file, so loading it unpickles nothing. MLflow finds this module by its name.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from effectflow.analysis.pipeline import versions
from effectflow.analysis.scoring import Predictor
from effectflow.schemas.models import MODEL_FOLDER, EffectModel
from effectflow.tracking import load

_DATA = "effects.json"


def model_files(model: EffectModel) -> dict[str, str]:
    """The text of each file of the MLflow model, by its path in the run's folder.

    The signature names the columns but takes any type, since we read them as the study did: MLflow
    would refuse whole numbers for a column of doubles, or numeric codes for one of text.
    """
    types, models = load("mlflow.types"), load("mlflow.models")
    anything = load("mlflow.types.schema").AnyType()
    inputs = types.Schema([types.ColSpec(anything, item.name) for item in model.inputs])
    signature = models.ModelSignature(inputs, types.Schema([types.ColSpec("double", "effect")]))
    # `save_model` would write these files, but warn that no rows are given as an example.
    described = models.Model(signature=signature)
    load("mlflow.pyfunc").add_to_model(described, __name__, _DATA, python_env="python_env.yaml")
    environment = {
        "python": versions()["python"],
        "build_dependencies": ["pip"],
        "dependencies": ["-r requirements.txt"],
    }
    files = {
        "MLmodel": described.to_yaml(),
        _DATA: model.model_dump_json(),
        "python_env.yaml": yaml.safe_dump(environment),
        "requirements.txt": f"effectflow>={versions().get('effectflow', '0')}\n",
    }
    return {f"{MODEL_FOLDER}/{name}": text for name, text in files.items()}


@dataclass(frozen=True)
class _Loaded:
    predictor: Predictor

    def predict(self, data: Any, params: Any = None) -> Any:
        return self.predictor(data)


def _load_pyfunc(path: str) -> _Loaded:
    """The entry that MLflow's `loader_module` calls for."""
    return _Loaded(Predictor(EffectModel.model_validate_json(Path(path).read_bytes())))
