import bz2
import gzip
import hashlib
import io
import lzma
import random
import tracemalloc
import zipfile
from collections import Counter

import hatanaka
import ncompress
import numpy as np
import pytest

from streamion.base.errors import InputError
from streamion.formats import compression
from streamion.formats.files import CUT_SHORT, FileKind, detect, read_file, read_hashed
from streamion.formats.rinex.observations import read_observations
from streamion.formats.text import column_bytes, decode_text
from tests.support.observation_text import SAVED_AS, simple_2, simple_3


def zipped(*contents):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as archive:
        for number, content in enumerate(contents):
            archive.writestr(f"file{number}", content)
    return file.getvalue()


PACKERS = {
    "gzip": gzip.compress,
    "compress": lambda data: ncompress.compress(data),
    "bzip2": bz2.compress,
    "xz": lambda data: lzma.compress(data, preset=0),
    "zip": zipped,
}


@pytest.fixture
def read(tmp_path):
    def read(content, notes=None):
        (tmp_path / "any name.txt").write_bytes(content)
        return read_file(tmp_path / "any name.txt", notes)

    return read


@pytest.mark.parametrize("packer", PACKERS)
@pytest.mark.parametrize("text", [simple_2(), simple_3()], ids=["2", "3"])
def test_compression_is_known_by_content_and_undone(read, packer, text):
    assert read(PACKERS[packer](text.encode())) == text.encode()
    assert read(PACKERS[packer](hatanaka.rnx2crx(text.encode()))) == text.encode()


@pytest.mark.parametrize("saved", ["crlf", "bom", "utf-16", "stripped", "blank lines around"])
def test_compact_rinex_survives_an_editor(read, saved):
    notes = Counter()
    assert read(SAVED_AS[saved](hatanaka.rnx2crx(simple_3())), notes) == simple_3().encode()
    assert not notes


def test_compact_rinex_without_its_last_line_end_keeps_its_last_epoch(read):
    notes = Counter()
    assert read(hatanaka.rnx2crx(simple_3().encode()).rstrip(b"\n"), notes) == simple_3().encode()
    assert not notes


def test_gzip_may_be_applied_twice_joined_or_padded(read):
    assert read(gzip.compress(gzip.compress(b"a\n"))) == b"a\n"
    assert read(gzip.compress(b"a\n") + gzip.compress(b"b\n") + b"<br>") == b"a\nb\n"


@pytest.mark.parametrize(
    "pack", [gzip.compress, hatanaka.rnx2crx, lambda data: gzip.compress(hatanaka.rnx2crx(data))]
)
def test_a_download_that_broke_off_gives_its_whole_epochs_and_a_note(read, pack):
    text, notes = simple_3(2000).encode(), Counter()
    packed = pack(text)
    found = read_observations(read(packed[: len(packed) // 2 + 19], notes)).observations
    assert notes == {CUT_SHORT: 1}
    assert 10 < len(found) < 4000
    np.testing.assert_array_equal(found.phase_m, read_observations(text).observations.phase_m[: len(found)])


def test_without_notes_a_cut_is_logged(read, caplog):
    read(gzip.compress(simple_3(500).encode())[:-100])
    assert CUT_SHORT in caplog.text


def test_a_wrong_checksum_is_refused(read):
    with pytest.raises(InputError, match="damaged"):
        read(gzip.compress(b"text\n")[:-8] + bytes(8))


@pytest.mark.parametrize("packer", PACKERS)
def test_damaged_compression_gives_content_or_an_input_error(read, packer):
    packed, rng, refused = PACKERS[packer](simple_3().encode()), random.Random(1), 0
    for _ in range(100):
        damaged = bytearray(packed)
        damaged[rng.randrange(len(packed))] = rng.randrange(256)
        try:
            read(damaged)
        except InputError:
            refused += 1
    assert refused


@pytest.mark.parametrize("packer", PACKERS)
def test_a_bomb_is_refused_before_it_takes_memory(read, monkeypatch, packer):
    monkeypatch.setattr(compression, "EXPANSION_FREE_BYTES", 1 << 20)
    bomb = PACKERS[packer](bytes(16 << 20))
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match="expands more than 50 times"):
            read(bomb)
        assert tracemalloc.get_traced_memory()[1] < 8 << 20
    finally:
        tracemalloc.stop()


def test_the_size_limit_holds_for_hatanaka_too(read, monkeypatch):
    monkeypatch.setattr(compression, "MAX_FILE_BYTES", 100_000)
    with pytest.raises(InputError, match="past the limit"):
        read(hatanaka.rnx2crx(simple_3(5000).encode()))


def test_what_cannot_be_read_says_why(read, tmp_path):
    with pytest.raises(InputError, match="empty"):
        read(b"")
    with pytest.raises(InputError, match="archive of 2 files"):
        read(zipped("a", "b"))
    with pytest.raises(InputError, match="No such file"):
        read_file(tmp_path / "absent")
    with (tmp_path / "huge").open("wb") as sparse:
        sparse.truncate(compression.MAX_FILE_BYTES + 1)
    with pytest.raises(InputError, match="larger than the limit"):
        read_file(tmp_path / "huge")


@pytest.mark.parametrize(
    ("pattern", "kind"),
    [
        ("20[01][0-9]-*/obs/*d.gz", FileKind.OBSERVATIONS),
        ("2003-301/obs/*", FileKind.OBSERVATIONS),
        ("*/orbits/*[npx].gz", FileKind.NAVIGATION),
        ("*/orbits/*[sSE][pP][3H].*", FileKind.SP3),
        ("ionex/*", FileKind.IONEX),
        ("*/reference/*.DCB.*", FileKind.DCB),
        ("*/reference/*.B[IS][AX].gz", FileKind.BIAS_SINEX),
        ("stations/*.snx.gz", FileKind.SINEX),
        ("stations/*.csv.gz", FileKind.STATION_LIST),
        ("rtcm/obs/*", FileKind.RTCM),
        ("rtcm/*/*.txt.gz", FileKind.UNKNOWN),
        ("SOURCES.tsv", FileKind.UNKNOWN),
        ("README.md", FileKind.UNKNOWN),
    ],
)
def test_real_files_are_known_by_content(data, pattern, kind):
    assert {detect(read_file(path)) for path in data.glob(pattern)} == {kind}


@pytest.mark.parametrize("saved", SAVED_AS)
def test_a_kind_is_known_however_the_text_was_saved(saved):
    assert detect(SAVED_AS[saved](simple_3())) is FileKind.OBSERVATIONS
    assert detect(SAVED_AS[saved]("name,lat,lon\nALGO,45.9,-78.1\n")) is FileKind.STATION_LIST


def test_text_pasted_with_non_breaking_blanks_is_known():
    assert detect(simple_3().replace(" ", "\xa0").encode()) is FileKind.OBSERVATIONS
    assert column_bytes("a\xa0b".encode()) == column_bytes(b"a\xa0b") == b"a b"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("shift", range(3))
def test_a_long_file_is_known_wherever_its_head_is_cut(encoding, shift):
    text = "\n" * shift + simple_3() + (" " * 79 + "\n") * 300
    assert detect(text.replace(" ", "\xa0").encode(encoding)) is FileKind.OBSERVATIONS


@pytest.mark.parametrize(
    "content",
    [b"", b"<!DOCTYPE html>\n<p>Log in</p>", random.Random(1).randbytes(50_000), b"2024-01-10,186,12\n"],
    ids=["empty", "page", "noise", "flux"],
)
def test_other_content_is_unknown(content):
    assert detect(content) is FileKind.UNKNOWN


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "latin-1", "utf-16", "utf-16-le", "utf-16-be"])
def test_text_is_decoded_with_one_kind_of_line_end(encoding):
    data = "Tromsø\r\n1\r2\n".encode(encoding)
    assert decode_text(data) == "Tromsø\n1\n2\n"
    assert column_bytes(data) == b"Troms\xf8\n1\n2\n"


def test_the_hash_is_of_the_file_as_stored(tmp_path):
    content, path = simple_3().encode(), tmp_path / "packed"
    path.write_bytes(gzip.compress(content))
    assert read_hashed(path) == (content, hashlib.sha256(path.read_bytes()).hexdigest())
