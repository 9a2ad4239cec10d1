import sys

import pytest

from streamion import cli


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        (["ntrip://me:hunter2@127.0.0.1/EPH"], 1, "not an address like ntrip://"),
        ([".", "--orbits", "~nobody-at-all/nav"], 1, "~nobody-at-all/nav: no such file"),
        ([".", "--orbits", "x" * 300], 1, "x" * 300 + ": "),
        ([".", "--date", "1970-01-01"], 2, "--date: there is no GNSS data of 1970"),
        ([".", "--out", "/dev/null/ftp://me:hunter2@host"], 1, "***@host"),
    ],
    ids=[
        "a stream for a file",
        "an unknown home",
        "a name too long",
        "a date before GPS",
        "an address for a folder",
    ],
)
def test_a_mistake_gets_a_message_and_shows_no_password(
    arguments, status, message, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["streamion", "replay", *arguments])
    monkeypatch.setattr("signal.signal", lambda *_: None)
    monkeypatch.setattr(cli, "start_logging", lambda: None)
    with pytest.raises(SystemExit) as ending:
        cli.main()
    said = capsys.readouterr().err
    assert ending.value.code == status and message in said and "hunter2" not in said


@pytest.mark.parametrize("before", [[], ["demo"], ["plot"]], ids=["no command", "one too many", "no figure"])
def test_the_parser_shows_no_password_of_a_misplaced_address(before, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["streamion", *before, "ntrip://me:hunter2@127.0.0.1/MOUNT"])
    with pytest.raises(SystemExit, match="2"):
        cli.main()
    said = capsys.readouterr().err
    assert "***@127.0.0.1/MOUNT" in said and "hunter2" not in said
