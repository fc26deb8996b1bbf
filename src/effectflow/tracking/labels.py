"""`track_labels: false`: what MLflow gets when a category's label may be a person's name.

Labels appear wherever a design writes a sentence or draws a figure. So nothing is searched for
them: all such text stays on this machine.
"""

import json
from collections.abc import Mapping
from dataclasses import replace
from hashlib import sha256
from typing import Any

from effectflow.schemas.models import MODEL_FOLDER
from effectflow.tracking.entries import Content

# The settings whose values come from the data's cells. The others name columns and methods.
QUOTING: tuple[str, ...] = (
    "where",
    "sweep",
    "subgroups",
    "metrics",
    "treated_level",
    "control_level",
    "after",
)
QUOTING += ("specifications",)


def masked(settings: Mapping[str, Any]) -> dict[str, Any]:
    """A digest stands for each setting that quotes the data, so that a change still shows."""

    def digest(value: Any) -> str:
        return "#" + sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:12]

    # Each arm's share is given under the arm's value.
    quoting = QUOTING + ("known_propensity",) * isinstance(settings.get("known_propensity"), dict)
    return {key: digest(v) if v and key in quoting else v for key, v in settings.items()}


def without_text(content: Content) -> Content:
    """The numbers, the warnings' codes, and any model, in which labels are only digests."""
    tags = {k: "see the report" if k.startswith("warning.") else v for k, v in content.tags.items()}
    model = content.folder / MODEL_FOLDER if content.folder else None
    kept = model if model and model.is_dir() else None
    return replace(content, tags=tags, folder=kept, folder_name=MODEL_FOLDER, sentence="")
