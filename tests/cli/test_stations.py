import asyncio

import typer
from typer.testing import CliRunner

from streamion.base.errors import InputError
from streamion.cli.stations import stations
from tests.support.ntrip import answer, scripted_caster

TABLE = (
    b"SOURCETABLE 200 OK\r\n\r\n"
    b"STR;WTZR00DEU0;[red]x[/y]\x1b[2J\x9b;RTCM 3.3;1077;2;GPS;IGS;DEU;49.14;12.88;0;0\r\n"
    b"STR;FFMJ00DEU0;Frankfurt;RTCM 3.3;1077;2;GPS;IGS;DEU;50.09;8.66;0;0\r\n"
    b"STR;AUCK00NZL0;Auckland;RTCM 3.3;1074;2;GPS;IGS;NZL;-36.60;174.83;0;0\r\n"
    b"STR;NET;;RTCM 3.3;1074;2;GPS;;DEU;50;8;1;1\r\n"
    b"ENDSOURCETABLE\r\n"
)


def call(*options):
    app = typer.Typer()
    app.command()(stations)

    async def scenario():
        async with scripted_caster(answer(TABLE)) as port:
            arguments = [f"ntrip://me:s3cret@127.0.0.1:{port}", *options]
            return await asyncio.to_thread(CliRunner().invoke, app, arguments, color=True)

    return asyncio.run(scenario())


def test_the_table_shows_a_casters_text_as_text():
    output = call().output
    assert "[red]x[/y]" in output and output.replace("\n", "").isprintable()
    assert "-36.60" in output and "3 of 4 streams" in output and "1 virtual" in output


def test_all_gives_the_reason_beside_each_stream():
    lines = call("--all", "--country", "DEU").output.splitlines()
    assert lines[3].endswith("left out: in another country") and lines[4].endswith("left out: virtual")


def test_the_best_two_are_far_apart_and_their_addresses_hold_no_login():
    urls = call("--best", "2", "--urls").stdout.split()
    assert len(urls) == 2 and urls[1].endswith("/AUCK00NZL0")
    assert all(url.startswith("ntrip://127.0.0.1:") for url in urls)


def test_a_southern_place_can_be_given_and_a_wrong_one_is_explained():
    assert "1 of 4 streams" in call("--near", "-37,175", "--within", "200").output
    error = call("--near", "Auckland", "--within", "200").exception
    assert isinstance(error, InputError) and "--near" in str(error)
