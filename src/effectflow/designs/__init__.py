"""The registry of designs. Each is a package here that defines `DESIGN`, or a `ScoreDesign`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from effectflow.schemas.errors import InputError, listing, suggest

if TYPE_CHECKING:
    from effectflow.designs.protocol import Design

ENTRY_POINT = "effectflow.designs"
NAMES = (
    "rd_global",
    "rd_local",
    "ate",
    "iv",
    "dose",
    "did",
    "event_study",
    "synthetic",
)


def get_design(name: object) -> "Design[Any]":
    """Load a design: one of ours or an installed package's by its name, or a user's own."""
    if name is None:
        raise InputError(f"The setting 'design' is missing. Choose one of {listing(NAMES, 20)}.")
    if isinstance(name, str) and name in NAMES:
        return import_module(f"{__name__}.{name}").DESIGN
    from effectflow.designs.own.design import ScoreDesign

    found = name if isinstance(name, ScoreDesign) else _installed(name)
    if not isinstance(found, ScoreDesign):
        raise InputError(
            f"The design {name!r} is offered under the entry point {ENTRY_POINT}, but is a "
            f"{type(found).__name__}. Its package must point to an effectflow.ScoreDesign."
        )
    return found.design


def _installed(name: object) -> object:
    from importlib.metadata import entry_points

    offered = entry_points(group=ENTRY_POINT)
    points = {point.value: point for point in offered if point.name == name}
    if not points:
        known = [*NAMES, *sorted(offered.names.difference(NAMES))]
        hint = suggest(str(name), known)
        raise InputError(f"Unknown design {name!r}.{hint} The designs are {listing(known, 20)}.")
    if len(points) > 1:
        raise InputError(f"The design {name!r} is offered by {listing(points)}. Keep only one.")
    [(place, point)] = points.items()
    try:
        return point.load()
    except Exception as error:
        raise InputError(
            f"The design {name!r} could not be loaded from {place}: {type(error).__name__}: "
            f"{str(error).rstrip('.')}. Repair or reinstall its package."
        ) from error
