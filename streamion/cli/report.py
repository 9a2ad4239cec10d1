"""`streamion report`."""

from pathlib import Path
from typing import Annotated

import typer

from streamion.base.errors import writing_to
from streamion.cli.plot import End, Folder, Start, check_ending
from streamion.cli.terminal import say


def report(
    folder: Folder,
    out: Annotated[Path, typer.Option(metavar="FILE.html", help="The file to write.")],
    start: Start = None,
    end: End = None,
) -> None:
    """Write one HTML file on a run, or on a span of it: alerts, regions, maps, accuracy and stations."""
    check_ending(out, ".html", ".htm")
    from streamion.report.document import report_html
    from streamion.report.stored_run import StoredRun
    from streamion.store.disk import replace_file

    run = StoredRun(folder)
    span = run.span(start, end)
    html = report_html(run, span)
    with writing_to(out):
        replace_file(out, html.encode())
    say(f"Wrote {out}, on {span}.")
