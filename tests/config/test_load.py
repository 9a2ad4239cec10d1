import contextlib
import re
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streamion.base.errors import InputError, UsageError
from streamion.cli.options import make_config
from streamion.config.load import all_keys, load_config
from streamion.config.model import Config

EXAMPLE = Path(__file__).parents[2] / "services" / "streamion.toml"
SAMPLE = 'interval_s = 15\nmonitor = ["brux"]  # Zürich\n\n[alerts]\nroti_moderate_tecu_min = 0.7\n'


@pytest.fixture
def load(tmp_path):
    def load(content, **flags):
        path = tmp_path / "c.toml"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return make_config(path, **flags)

    return load


def test_the_example_is_valid_with_every_line_switched_on(load):
    text = re.sub(r"^# (\w+ = |\[)", r"\1", EXAMPLE.read_text(), flags=re.MULTILINE)
    shown, default = load(text), Config()
    assert shown.regions[0].name == "poland" and shown.streams[0].select.best == 20
    assert replace(shown.alerts, regions=default.alerts.regions) == default.alerts
    assert (shown.filter, replace(shown.files, keep_days=None)) == (default.filter, default.files)
    assert (shown.interval_s, shown.max_wait_s, shown.systems) == (30, 5.0, default.systems)


def test_the_example_names_every_key():
    words = set(re.findall(r"\w+", EXAMPLE.read_text()))
    assert {path[-1] for path in all_keys(Config) if "select" not in path} <= words


@pytest.mark.parametrize(
    "content",
    [
        SAMPLE.replace("\n", "\r\n").encode(),
        SAMPLE.encode("utf-8-sig"),
        SAMPLE.encode("latin-1"),
        SAMPLE.encode("utf-16"),
        SAMPLE.upper().encode(),
    ],
)
def test_however_it_was_saved_it_means_the_same(load, content):
    config = load(content)
    assert (config.interval_s, config.monitor, config.alerts.roti_moderate_tecu_min) == (15, ("BRUX",), 0.7)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("\nintervall_s = 30", "line 2: unknown key intervall_s. Did you mean interval_s?"),
        ("[files]\n\nkeep_day = 3", "line 3: unknown key files.keep_day. Did you mean keep_days?"),
        ("[mqtt]\nmonitor = []", "line 2: unknown key mqtt.monitor. It belongs at the top"),
        ("[alert]", "line 1: unknown key alert. Did you mean alerts?"),
        (
            '[[streams]]\nurl="tcp://a:1/A"\nuser="a"\n[[streams]]\nurl="tcp://a:1/B"\nuser=3',
            "line 6: streams.user",
        ),
        (
            '[[places]]\nname="a"\nlat_deg=1\n[[places]]\nname="b"\nlat_deg=1\nlon_deg=2',
            "line 1: places.lon_deg: a value is missing",
        ),
        ('out = "data/monitor.d"\nmonitor = 3', "line 2: monitor"),
        ("interval_s = 7", "line 1: interval_s: 7 s is not one of 1, 2"),
        ("max_wait_s = 2,5", "decimals a point"),
        ('systems = "GX"', "give letters of G"),
        ("[positions]\nA = [151.2, -33.9, 58]", "line 2: positions.A: that is not on the Earth"),
        ("[positions]\nA = [4027.9, 307.0, 4919.5]", "line 2: positions.A: that is not on the Earth"),
        ("[positions]\nA = [0, 0, 0]", "line 2: positions.A: that is not on the Earth"),
        ("[alerts]\nhigh_tec_severe_tecu = 10", "high_tec_severe_tecu (10.0) is below"),
        ('[http]\nlisten = "127.0..1:80"', "line 2: http.listen: an address to listen on must look like"),
        ("\nout =\xa0'here'", "(at line 2, column 6). That line has a non-breaking space or a curly quote"),
        ("\nleap_seconds = [2016-01-01]", "line 2: leap_seconds: no leap second came just before 2016-01-01"),
        pytest.param("a = " + "[" * 5000, "nests too deeply", id="nested"),
        pytest.param("a." * 100_000 + "a = 1", "dotted key nests too deeply", id="dotted"),
        pytest.param("[" + '"a b" . ' * 100_000 + "a]", "dotted key nests too deeply", id="quoted"),
        pytest.param("a" * 200_000 + " = 1", "a key is longer than 100", id="long key"),
        pytest.param("interval_s = " + "9" * 5000, "a number is too long", id="long"),
        pytest.param("".join(f"k{at} = 1\n" for at in range(2000)), "\nand 1990 more", id="many"),
        ("f107 = 5", "give F10.7 from 50"),
        ("date = 1970-01-01", "line 1: date: there is no GNSS data of 1970"),
        ('[http]\nlisten = "everywhere"', "must look like 127.0.0.1:8080"),
    ],
)
def test_a_mistake_gets_its_line_and_its_cause(load, text, message):
    with pytest.raises(UsageError, match=re.escape(message)):
        load(text)


def test_a_flag_that_takes_the_brokers_login_away_does_not_open_the_websocket_to_strangers(load):
    text = '[mqtt]\nurl = "mqtt://me:secret@127.0.0.1"\nwebsocket = "0.0.0.0:9001"'
    assert load(text, mqtt="mqtt://me:other@127.0.0.1:1884").mqtt.websocket
    with pytest.raises(UsageError, match="websocket needs a login"):
        load(text, mqtt="mqtt://127.0.0.1:1884")


NUMBERS = ["0", "-1", "30", "1e300", "nan", "inf"]
VALUES = st.sampled_from([*NUMBERS, "true", '""', '"x"', '"ntrip://"', "2020-01-01", "12:00:00", "{}"])


@pytest.mark.slow
@settings(max_examples=300)
@given(st.sampled_from(all_keys(Config)), VALUES | st.lists(VALUES).map(lambda items: f"[{','.join(items)}]"))
def test_any_value_of_any_key_is_taken_or_refused_in_words(tmp_path_factory, keys, value):
    *tables, key = keys
    text = f"{key} = {value}"
    for table in reversed(tables):
        text = f"{table} = [{{{text}}}]" if table in ("streams", "regions") else f"{table} = {{{text}}}"
    path = tmp_path_factory.getbasetemp() / "any.toml"
    path.write_text(text)
    with contextlib.suppress(UsageError):
        assert isinstance(load_config(path), Config)


def test_flags_override_the_file_and_paths_start_beside_it(load, tmp_path):
    text = 'interval_s = 15\norbits = "nav"\n[mqtt]\nuser = "me"\n[[streams]]\nurl = "tcp://127.0.0.1:1/A"'
    config = load(
        text, interval=60, mqtt="mqtt://127.0.0.1:1", urls=["tcp://127.0.0.1:1/B"], out=Path("here")
    )
    assert (config.interval_s, config.orbits, config.out) == (60, (tmp_path / "nav",), Path("here"))
    assert config.mqtt.address().username == "me"
    assert [stream.address().name for stream in config.streams] == ["A", "B"]


def test_a_wrong_flag_is_named():
    with pytest.raises(UsageError, match=r"--interval: "):
        make_config(interval=0.5)


def test_passwords_come_from_files_and_the_environment_and_never_show(load, tmp_path, monkeypatch):
    (tmp_path / "secret").write_bytes(b"p:w@/#1\r\n")
    monkeypatch.setenv("PASS", "p:w@/#2")
    monkeypatch.setenv("STREAMION_NTRIP_PASSWORD", "p:w@/#3")
    logins = ['user = "a"\npassword_file = "secret"', 'user = "a"\npassword_env = "PASS"', 'user = "a"', ""]
    text = "".join(f'[[streams]]\nurl = "ntrip://127.0.0.1/M"\n{login}\n' for login in logins)
    config = load(text, urls=["ntrip://a:hunter2@127.0.0.1/M"])
    passwords = [stream.address().password for stream in config.streams]
    assert passwords == ["p:w@/#1", "p:w@/#2", "p:w@/#3", "", "hunter2"]
    assert "hunter2" not in f"{config!r} {config.settings()}"


def test_a_malformed_url_does_not_leak_its_password(load):
    with pytest.raises(UsageError) as refusal:
        load('[[streams]]\nurl = "ntrip://a:hunter2@127.0.0.1:port/M"')
    assert "line 2" in str(refusal.value) and "hunter2" not in str(refusal.value)


def test_an_address_in_place_of_the_config_is_not_repeated():
    with pytest.raises(UsageError, match="must be a file") as refusal:
        load_config(Path("ntrip://a:hunter2@127.0.0.1/M"))
    assert "hunter2" not in str(refusal.value)


def test_a_missing_secret_or_file_is_named(load):
    with pytest.raises(InputError, match="NOT_SET_ANYWHERE, named by url_env, is not set"):
        load('[webhook]\nurl_env = "NOT_SET_ANYWHERE"').webhook.read_url()
    with pytest.raises(UsageError, match=r"cannot read the config nowhere\.toml"):
        load_config(Path("nowhere.toml"))


def test_a_position_may_be_latitude_longitude_and_height():
    positions = load_config(None, positions={"BRUX": [50.798065, 4.358568, 158.2]}).positions
    assert positions["BRUX"] == pytest.approx((4027881.3, 306998.8, 4919499.0), abs=0.5)
