"""The command line. Commands import their work when they run, so that `--help` is instant."""

import click

from effectflow.cli import backfill, local, packages, service, tracked
from effectflow.cli.terminal import Commands


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="effectflow")
def main() -> None:
    """Estimate causal effects from a study file.

    Exit status: 0 done, 2 bad input, 1 anything else.
    """


for _command in (
    *(local.init, local.check, local.estimate),
    *(tracked.run, backfill.backfill, tracked.simulate),
    *(service.up, service.history, service.cache),
    *(packages.export, packages.replicate),
):
    main.add_command(_command)
