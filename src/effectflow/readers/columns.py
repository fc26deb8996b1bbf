"""Match a study's names and patterns to a table's columns."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

from effectflow.schemas.errors import listing, refuse_all, suggest
from effectflow.schemas.layout import Layout


def resolve_columns(layout: Layout, header: Sequence[str]) -> Layout:
    """The layout with each name checked, and each pattern replaced by its matches."""
    problems: list[str] = []
    counts = Counter(header)

    def find(setting: str, name: str) -> bool:
        if counts[name] > 1:
            problems.append(f"{counts[name]} columns are named {name!r}. Rename all but one.")
        elif not counts[name]:
            hint = suggest(name, header) or f" The columns are {listing(header)}."
            problems.append(f"The data has no column {name!r} (setting {setting!r}).{hint}")
        return counts[name] == 1

    taken: dict[str, str] = {}
    for setting, role in layout.roles.items():
        find(setting, role.column)
        other = taken.setdefault(role.column, setting)
        if other != setting and role.kind != "identifier":
            problems.append(f"{role.column!r} is both {other!r} and {setting!r}. Change one.")

    def expand(setting: str, names: Sequence[str]) -> tuple[str, ...]:
        found: list[str] = []
        for name in names:
            if name in taken:
                problems.append(
                    f"{name!r} is the study's {taken[name]}, so it can't be among {setting!r} "
                    "too. Remove it from that list."
                )
            elif counts[name] or not set(name) & set("*?["):
                found += [name] if find(setting, name) else []
            elif matches := [c for c in counts if fnmatchcase(c, name) and c not in taken]:
                found += [match for match in matches if find(setting, match)]
            else:
                problems.append(f"The pattern {name!r} in {setting!r} matches no free column.")
        return tuple(dict.fromkeys(found))

    sets = {setting: expand(setting, names) for setting, names in layout.covariate_sets.items()}
    covariates = {name for names in sets.values() for name in names}
    categorical = expand("categorical", layout.categorical)
    ordered = expand("ordered", layout.ordered)
    if stray := [name for name in (*categorical, *ordered) if name not in covariates]:
        problems.append(
            f"'categorical' and 'ordered' say how to treat covariates, but {listing(stray)} is "
            "not among the covariates. Add it there."
        )
    if both := sorted(set(categorical) & set(ordered)):
        problems.append(f"{listing(both)} is both 'categorical' and 'ordered'. Choose one.")
    refuse_all(problems, "The study")
    return replace(layout, covariate_sets=sets, categorical=categorical, ordered=ordered)
