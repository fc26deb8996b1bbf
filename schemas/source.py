"""Where a study's data comes from: the `data` setting."""

from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from effectflow.schemas.settings import Count, Strict


class Source(Strict):
    """A file or a simulator. A bare string in a study file is a `path`."""

    path: str | None = None
    example: Literal["senate", "job_training"] | None = None
    simulator: str | None = None
    rows: Count | None = Field(None, ge=1)
    seed: Count | None = Field(None, ge=0)

    @model_validator(mode="after")
    def _one_origin(self) -> Self:
        if [self.path, self.example, self.simulator].count(None) != 2:
            raise ValueError("give one of 'path', 'example' and 'simulator'")
        if self.simulator is None and (self.rows is not None or self.seed is not None):
            raise ValueError("'rows' and 'seed' apply only to a simulator")
        return self

    def relative_to(self, folder: Path) -> Self:
        """The same source, with a relative path resolved against a folder."""
        if self.path is None:
            return self
        return self.model_copy(update={"path": str(folder / Path(self.path).expanduser())})

    def at(self, path: Path) -> "Source":
        """The source that `--data` names: another file, read with the same options."""
        return Source(path=str(path))

    def public(self) -> dict[str, object]:
        """The source as it may be logged and shown, without credentials."""
        return self.model_dump(mode="json", exclude_none=True)
