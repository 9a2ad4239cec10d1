"""`streamion check`."""

from pathlib import Path
from typing import Annotated

import typer

from streamion.cli import options
from streamion.cli.terminal import say


def check(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="The TOML config of `streamion run`.")],
    test_alert: Annotated[
        bool,
        typer.Option("--test-alert", help="Send a made-up alert to the webhook and every notify target."),
    ] = False,
    out: options.Out = None,
    mqtt: options.Mqtt = None,
) -> None:
    """Try a config's files, casters, broker and webhook, and say what to mend."""
    import asyncio
    import logging

    from streamion.service.check import check_config

    settings = options.make_config(config, out=out, mqtt=mqtt)
    logging.getLogger("streamion").setLevel(logging.WARNING)
    say(f"{'ok':9}config: {config} is valid")
    findings = asyncio.run(check_config(settings, test_alert=test_alert))
    for finding in findings:
        say(f"{finding.level:9}{finding.subject}: {finding.text}")
    problems = sum(finding.level == "PROBLEM" for finding in findings)
    say(f"{problems} to mend." if problems else "Nothing stands in the way of `streamion run`.")
    raise typer.Exit(1 if problems else 0)
