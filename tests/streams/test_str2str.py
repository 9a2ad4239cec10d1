"""Against RTKLIB, at either end."""

import asyncio
import subprocess
import sys

import pytest

from tests.support.namespace import network_namespace
from tests.support.ntrip import serving, until, unzipped

pytestmark = pytest.mark.slow

CLIENT = """
import asyncio, sys
from streamion.streams.address import StreamAddress
from streamion.streams.pool import StreamPool
from streamion.streams.settings import StreamSettings
from streamion.streams.casters import fetch_sourcetable

def put(data):
    sys.stdout.buffer.write(data)
    sys.stdout.buffer.flush()

async def main():
    address, pool = StreamAddress.parse(sys.argv[1]), StreamPool(StreamSettings(stall_timeout_s=60))
    mounts = " ".join(entry.name for entry in await fetch_sourcetable(address))
    pool.add("A", address, put)
    budget, accepted = pool.caster(address).budget, pool.caster(address).budget.accepted
    budget.accepted = lambda *arguments: accepted(*arguments) or put(mounts.encode() + b"\\n")
    await asyncio.wait_for(pool.run(), 60)

asyncio.run(main())
"""


@pytest.fixture
def recording(data):
    """From its first frame: a blank line before that would count as the end of the reply's header."""
    whole = unzipped(data, "obs/str2_msm4_22min.rtcm3.gz")
    return whole[whole.index(b"\xd3") :][:20_000]


def test_we_read_the_table_and_the_stream_of_rtklibs_caster(program, recording):
    with network_namespace(program) as namespace:
        caster = namespace.start_str2str_caster(2101, "STR2", "me:pw")
        url = "ntrip://me:pw@127.0.0.1:2101/STR2"
        client = namespace.start(sys.executable, "-c", CLIENT, url, stdout=subprocess.PIPE)
        assert client.stdout.readline() == b"STR2\n"
        caster.stdin.write(recording)
        assert client.stdout.read(len(recording)) == recording


def test_rtklib_reads_our_caster(program, recording, tmp_path):
    out = tmp_path / "received"

    async def scenario():
        async with serving("STR2", credentials=("me", "pw")) as caster:
            url = f"ntrip://me:pw@127.0.0.1:{caster.port}/STR2"
            client = await asyncio.create_subprocess_exec(
                program("str2str"), "-in", url, "-out", f"file://{out}", stderr=subprocess.DEVNULL
            )
            try:
                await until(caster.clients)
                caster.publish("STR2", recording)
                await until(lambda: out.exists() and out.stat().st_size >= len(recording))
            finally:
                client.kill()
                await client.wait()

    asyncio.run(scenario())
    assert out.read_bytes().removeprefix(b"\r\n") == recording
