"""Read a study file's YAML."""

from pathlib import Path
from typing import Any

import yaml

from effectflow.schemas.errors import InputError


def read_study_file(path: Path) -> tuple[dict[str, Any], dict[tuple[str, ...], int]]:
    """The file's mapping, and the line of each key, by its path of keys."""
    try:
        content = path.read_bytes()
        values = yaml.safe_load(content)
    except OSError as error:
        raise InputError(f"Can't read the study file {path}: {error.strerror}.") from None
    except yaml.YAMLError as error:
        raise InputError(f"{path.name} is not valid YAML: {error}") from None
    if not isinstance(values, dict):
        raise InputError(f"{path.name} should hold settings, one 'key: value' a line.")
    root = yaml.compose(content, yaml.SafeLoader)
    assert root is not None
    return values, {(key.value,): key.start_mark.line + 1 for key, _ in root.value}


def parse_override(assignment: str) -> tuple[str, Any]:
    """The key and value of `--set key=value`. The value is read as in a study file."""
    key, equals, value = assignment.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set takes key=value, such as level=0.9, not {assignment!r}.")
    try:
        return key.strip(), yaml.safe_load(value)
    except yaml.YAMLError:
        raise InputError(f"The value given to --set {key} is not valid YAML.") from None
