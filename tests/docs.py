"""Reading the manual's tables and examples."""

import re
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page):
    """Each fenced block's language and content."""
    return re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def sections(name):
    """By heading, each table row that starts with a name: that name and the next cell."""
    parts = (ROOT / "docs" / name).read_text(encoding="utf-8").split("\n## ")[1:]
    return {
        re.sub(r"\[`(\w+)`\].*", r"\1", part.partition("\n")[0]): dict(
            re.findall(r"^\| `(\w+)` \| (.*?) \|", part, re.M)
        )
        for part in parts
    }
