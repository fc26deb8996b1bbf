"""The Prefect server that the user has chosen, by a variable, a profile or a settings file."""

import os
import sys
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit

from effectflow.tracking import load
from effectflow.tracking.probe import LOOPBACK, is_up

PREFECT = "PREFECT_API_URL"
_MARKS = {"prefect.toml": b"url", ".env": b"prefect_", "pyproject.toml": b"tool.prefect"}


def profiles_path() -> Path:
    home = Path(os.environ.get("PREFECT_HOME") or "~/.prefect").expanduser()
    return Path(os.environ.get("PREFECT_PROFILES_PATH") or home / "profiles.toml").absolute()


def _may_name_a_server() -> bool:
    """Asking Prefect takes two seconds, in which a private server could be starting."""
    marks = {Path(name): mark for name, mark in _MARKS.items()} | {profiles_path(): b"api_url"}
    for path, mark in marks.items():
        with suppress(OSError):
            if mark in path.read_bytes().lower():
                return True
    return False


def configured_server() -> str | None:
    """The address in Prefect's own settings. `prefect server start` writes one on this machine
    into the profile, where it outlasts the server, so such an address counts only if it answers."""
    if "prefect" not in sys.modules and not _may_name_a_server():
        return None
    load("prefect")
    from prefect.settings import get_current_settings

    url = get_current_settings().api.url
    stale = url and urlsplit(url).hostname in LOOPBACK and not is_up(url)
    return None if stale else url


def unreachable(url: str, reason: object = "no answer") -> str:
    """What to say of a chosen server that can't be used."""
    if os.environ.get(PREFECT):
        remedy = f"Check {PREFECT}, or unset it to use this workspace."
    else:
        remedy = f"Check {PREFECT} in your Prefect profile, or choose another with PREFECT_PROFILE."
    return f"Can't reach Prefect at {url} ({reason}). {remedy}"


def configured_variables() -> dict[str, str]:
    """Those settings, for a child process that starts in another folder."""
    from prefect.settings import get_current_settings

    return get_current_settings().to_environment_variables(exclude_unset=True)


def own_home(home: Path) -> dict[str, str]:
    """Variables that keep Prefect's files in the workspace, while it still reads the profile."""
    profiles = {"PREFECT_PROFILES_PATH": str(path)} if (path := profiles_path()).exists() else {}
    return {"PREFECT_HOME": str(home), **profiles}
