"""The `effectflow` program."""

import atexit
import gc


def start() -> None:
    """Run the command line. Its libraries make a million objects as they load, and scanning those
    for garbage, again and again and once more on exit, would take a fifth of a cached run."""
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
    from effectflow.cli import main

    main()


if __name__ == "__main__":
    start()
