"""Where a package keeps its files, and what it records about itself."""

from effectflow.schemas.results import FORMAT_VERSION, Record

MANIFEST, STUDY, RESULT = "manifest.json", "study.yaml", "outputs/result.json"


class Manifest(Record):
    """`as_of` is the date to which a study with relative dates was frozen. `code_digest` tells
    apart builds of effectflow that have one version number."""

    format_version: int = FORMAT_VERSION
    name: str
    data_included: bool
    data_digest: str
    as_of: str | None
    versions: dict[str, str]
    code_digest: str
