"""The README of a package, for someone who has never used effectflow."""

import re
from collections.abc import Mapping
from typing import Any

from effectflow.replication.manifest import MANIFEST, RESULT, STUDY, Manifest
from effectflow.reports.exports import markdown_text
from effectflow.schemas.redaction import MASK

_TEXT = f"""\
# Replication package: {{name}}

## Rerun it

With Python {{python}}, install the pinned versions, where EFFECTFLOW is a clone or a wheel of
effectflow {{effectflow}}:

    pip install -r requirements.txt EFFECTFLOW

Then, in this folder:

    effectflow replicate

This reruns the study, and compares the data's digest and every number in `{RESULT}`
with its own. It needs no server and changes no file. Its exit status is 0 only if all agree.

## The data

{{data}}{{date}}

Its SHA-256 digest is `{{digest}}`.

## The files

| File | Holds |
| --- | --- |
| `{STUDY}` | the analysis: its design, columns and settings |
| `requirements.txt`, `{MANIFEST}` | the versions, and digests of the data and the code |
| `{RESULT}` | every number, in full |
| `outputs/report.html` | the report, with the methods and the checks |
| `outputs/tables/`, `outputs/figures/` | each table and figure, ready for a paper |

## The result

{{summary}}
"""


def readme(manifest: Manifest, setting: Mapping[str, Any], summary: str) -> str:
    """`setting` is the `data` of the package's study."""
    return _TEXT.format(
        name=markdown_text(manifest.name),
        python=manifest.versions["python"],
        effectflow=manifest.versions.get("effectflow", ""),
        data=_about_data(manifest.data_included, setting),
        date=f" The study's dates are fixed as of `{manifest.as_of}`." if manifest.as_of else "",
        digest=manifest.data_digest,
        summary=re.sub(r"(?m)^(?=.)", "    ", summary),
    )


def _about_data(included: bool, setting: Mapping[str, Any]) -> str:
    if included:
        return f"The data is in {markdown_text(setting['path'])}."
    if "path" in setting:
        return (
            f"The data is not included. Put it at {markdown_text(setting['path'])}, or run\n"
            "`effectflow replicate --data FILE`."
        )
    if "query" not in setting:
        return f"The data is not included: effectflow makes or finds it, as `{STUDY}` says."
    masked = f" Fill in each `{MASK}` in the query." if MASK in setting["query"] else ""
    return (
        f"The data is not included. It is what the query in `{STUDY}` returns. Install the\n"
        f"database's driver, and put its address in the variable `{setting['url_env']}`.{masked}"
    )
