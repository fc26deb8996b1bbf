"""Match a study's names and patterns to a table's columns."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

from effectflow.schemas.errors import listing, refuse_all, suggest
from effectflow.schemas.layout import IDENTIFIERS, INSTRUMENTS, Layout
from effectflow.schemas.lazy import cached_property
from effectflow.tables.table import Table

_WITH_YEAR = re.compile(r"(?<!\d)(19|20)\d\d(?!\d)")


def folded(name: str) -> str:
    """A name without the differences that people overlook: letter case, spaces, accents' form."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def is_pattern(name: str) -> bool:
    """Whether a name has wildcards."""
    return "*" in name or "?" in name or "[" in name


def wanted_positions(
    header: Sequence[str], wanted: Sequence[str], aliases: Mapping[str, str] | None = None
) -> list[int]:
    """The positions of all the columns that the names and patterns could mean."""
    names = {folded(name) for name in wanted}
    patterns = [name for name in wanted if is_pattern(name)]

    def is_wanted(column: str) -> bool:
        return bool(column) and (any(_fits(column, p) for p in patterns) or folded(column) in names)

    meant = {column for alias, column in (aliases or {}).items() if is_wanted(alias)}
    return [j for j, column in enumerate(header) if is_wanted(column) or column in meant]


def means(name: str, column: str) -> bool:
    """Whether a name or a pattern in an option stands for a column."""
    return folded(name) == folded(column) or (is_pattern(name) and _fits(column, name))


def _fits(column: str, pattern: str) -> bool:
    return fnmatchcase(column, pattern) or fnmatchcase(folded(column), folded(pattern))


class _Finder:
    """Looks names up in a header, and collects the problems."""

    def __init__(
        self, header: Sequence[str], aliases: Mapping[str, str], row_numbers: Collection[str]
    ) -> None:
        self.counts = Counter(name for name in header if name)
        self.aliases, self.row_numbers = aliases, row_numbers
        self.problems: list[str] = []
        self.roles: dict[str, str] = {}
        self.groupings: set[str] = set()
        self.passed_over: list[str] = []

    @cached_property
    def _by_folded(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {}
        for column in self.counts:
            found.setdefault(folded(column), []).append(column)
        return found

    def candidates(self, name: str) -> list[str]:
        if name in self.counts:
            return [name]
        key = folded(name)
        return self._by_folded.get(key) or list(
            dict.fromkeys(column for alias, column in self.aliases.items() if folded(alias) == key)
        )

    def one(self, setting: str, name: str) -> str:
        found = self.candidates(name)
        if not found:
            self.problems.append(
                f"The data has no column {name!r} (setting {setting!r}).{self._hint(setting, name)}"
            )
        elif len(found) > 1:
            self.problems.append(
                f"{name!r} (setting {setting!r}) could be any of {listing(found)}. Spell it as one."
            )
        elif (count := self.counts[found[0]]) > 1:
            self.problems.append(f"{count} columns are named {found[0]!r}. Rename all but one.")
        return found[0] if found else name

    def many(self, setting: str, names: Sequence[str]) -> tuple[str, ...]:
        found: list[str] = []
        for name in names:
            if is_pattern(name) and not self.candidates(name):
                found += self._matches(setting, name)
                continue
            found.append(column := self.one(setting, name))
            if column in self.roles and (column not in self.groupings or setting == "ordered"):
                self.problems.append(
                    f"{column!r} is the study's {self.roles[column]}, so it can't be among "
                    f"{setting!r} too. Remove it from that list."
                )
        return tuple(dict.fromkeys(found))

    def _matches(self, setting: str, pattern: str) -> list[str]:
        free = [column for column in self.counts if column not in self.roles]
        matches = [column for column in free if fnmatchcase(column, pattern)]
        matches = matches or [column for column in free if _fits(column, pattern)]
        meant = {column for alias, column in self.aliases.items() if _fits(alias, pattern)}
        matches = matches or [column for column in free if column in meant]
        if not matches:
            self.problems.append(f"The pattern {pattern!r} in {setting!r} matches no free column.")
        self.passed_over += [column for column in matches if column in self.row_numbers]
        return [self.one(setting, column) for column in matches if column not in self.row_numbers]

    def _hint(self, setting: str, name: str) -> str:
        parts = name.replace(",", " ").split()
        if len(parts) > 1 and all(map(self.candidates, parts)):
            return f" Write several names as a list: [{', '.join(parts)}]."
        hint = (
            suggest(name, self.counts) or f" The columns are {listing(self.counts) or 'unnamed'}."
        )
        yearly = sum(_WITH_YEAR.search(column) is not None for column in self.counts)
        if setting == "period" and yearly > 1:
            hint += " To stack a table that has a column for each period, set 'data.wide'."
        return hint


def resolve_columns(layout: Layout, table: Table) -> tuple[Layout, tuple[str, ...]]:
    """The layout with each name as the data spells it, and each pattern replaced by its matches;
    and the columns of row numbers that the patterns left out."""
    find = _Finder(table.header, table.aliases, table.row_numbers)
    roles = {s: replace(role, column=find.one(s, role.column)) for s, role in layout.roles.items()}
    for setting, role in roles.items():
        other = find.roles.setdefault(role.column, setting)
        if other != setting and role.kind not in IDENTIFIERS:
            find.problems.append(f"{role.column!r} is both {other!r} and {setting!r}. Change one.")
    frequency = layout.frequency and find.one("frequency", layout.frequency)
    if frequency and (other := find.roles.setdefault(frequency, "frequency")) != "frequency":
        find.problems.append(f"{frequency!r} is both {other!r} and 'frequency'. Change one.")
    find.groupings = replace(layout, roles=roles, fixed_effects=()).groupings
    categorical = find.many("categorical", layout.categorical)
    instruments = find.many(INSTRUMENTS, layout.covariate_sets.get(INSTRUMENTS, ()))
    find.roles = dict.fromkeys(instruments, "instrument") | find.roles
    fixed_effects = find.many("fixed_effects", layout.fixed_effects)
    sets = {
        setting: instruments if setting == INSTRUMENTS else find.many(setting, names)
        for setting, names in layout.covariate_sets.items()
    }
    if fixed_effects:
        sets["covariates"] = tuple(dict.fromkeys((*fixed_effects, *sets["covariates"])))
    resolved = replace(
        layout,
        roles=roles,
        frequency=frequency,
        covariate_sets=sets,
        fixed_effects=fixed_effects,
        categorical=categorical,
        ordered=find.many("ordered", layout.ordered),
        where={find.one("where", name): condition for name, condition in layout.where.items()},
        by=None if layout.by is None else find.one("by", layout.by),
    )
    if len(resolved.where) < len(layout.where):
        find.problems.append("'where' names one column twice. Put its conditions together.")
    refuse_all(list(dict.fromkeys(find.problems)) or _kind_problems(resolved), "The study")
    used = set(resolved.wanted())
    return resolved, tuple(name for name in dict.fromkeys(find.passed_over) if name not in used)


def resolve_labels(
    labels: Mapping[str, str], header: Sequence[str], aliases: Mapping[str, str]
) -> dict[str, str]:
    """The labels under their columns' names as the data spells them."""
    find = _Finder(header, aliases, ())
    found = {find.one("labels", name): label for name, label in labels.items()}
    if len(found) < len(labels):
        find.problems.append("'labels' names one column twice. Remove one.")
    refuse_all(find.problems, "The study")
    return found


def _kind_problems(layout: Layout) -> list[str]:
    problems = []
    covariates = {name for names in layout.covariate_sets.values() for name in names}
    if stray := [name for name in (*layout.categorical, *layout.ordered) if name not in covariates]:
        problems.append(
            f"'categorical' and 'ordered' say how to treat covariates, but {listing(stray)} is "
            "not among the covariates. Add it there."
        )
    if both := sorted(set(layout.categorical) & set(layout.ordered)):
        problems.append(f"{listing(both)} is both 'categorical' and 'ordered'. Choose one.")
    return problems
