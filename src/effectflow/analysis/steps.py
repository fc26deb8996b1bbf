"""Which step reads which setting, so that a user's flow can give each as late as possible."""

from collections.abc import Mapping
from typing import Any, get_args

from effectflow.designs import get_design
from effectflow.designs.protocol import TaskName
from effectflow.schemas.errors import refuse_all

STEPS: tuple[TaskName, ...] = get_args(TaskName)
_COMMON: dict[TaskName, tuple[str, ...]] = {
    "split": ("seed",),
    "final_stage": ("small_sample",),
    "infer": ("level", "bootstrap", "diagnostics", "planned_rows", "labels"),
}


def readers_of(design: str) -> dict[str, TaskName]:
    """The first step that reads each of a design's settings."""
    found = get_design(design)
    listed = [*_COMMON.items(), *found.read_by.items()]
    late = {setting: step for step, settings in listed for setting in settings}
    return {setting: late.get(setting, "validate") for setting in found.settings.model_fields}


def refuse_those_read(design: str, given: Mapping[str, Any], step: TaskName) -> None:
    """Refuse the settings that come too late at a step."""
    readers, earlier = readers_of(design), STEPS[: STEPS.index(step)]
    problems = [
        f"{step} can't take {setting!r}, because {readers[setting]} has already read it. "
        f"Give it to {readers[setting]}."
        for setting in given
        if readers.get(setting) in earlier
    ]
    refuse_all(problems, step)
