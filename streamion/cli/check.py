"""`streamion check`."""

from pathlib import Path
from typing import Annotated

import typer

from streamion.cli import options
from streamion.cli.terminal import say


def check(
    config: Annotated[
        Path | None,
        typer.Argument(
            metavar="CONFIG", help="The TOML config of `streamion run`. Without one, the archives are tried."
        ),
    ] = None,
    online: Annotated[bool, typer.Option("--online", help="Try each archive too.")] = False,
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

    from streamion.commands.check import check_config
    from streamion.commands.check_archives import check_archives

    if config is None and (test_alert or mqtt):
        raise typer.BadParameter(
            "give a config: without one only the archives are tried", param_hint="CONFIG"
        )
    online |= config is None
    settings = options.make_config(config, out=out, mqtt=mqtt, online=online or None)
    logging.getLogger("streamion").setLevel(logging.WARNING)
    if config:
        say(f"{'ok':9}config: {config} is valid")
    findings = asyncio.run(check_config(settings, test_alert=test_alert)) if config else []
    if settings.online:
        findings += check_archives(settings)
    for finding in findings:
        say(f"{finding.level:9}{finding.subject}: {finding.text}")
    problems = sum(finding.level == "PROBLEM" for finding in findings)
    say(f"{problems} to mend." if problems else "Nothing stands in the way of `streamion run`.")
    raise typer.Exit(1 if problems else 0)
