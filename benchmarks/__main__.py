"""Run every script of one kind: `python -m benchmarks evidence|speed [NAME...]`."""

import subprocess
import sys
from pathlib import Path


def main(kind: str, *only: str) -> None:
    folder = Path(__file__).parent
    names = only or sorted(path.stem.partition("_")[2] for path in folder.glob(f"{kind}_*.py"))
    failed = [
        name
        for name in names
        if subprocess.run([sys.executable, "-m", f"benchmarks.{kind}_{name}"]).returncode
    ]
    sys.exit(f"Failed: {', '.join(failed)}" if failed else 0)


if __name__ == "__main__":
    main(*sys.argv[1:])
