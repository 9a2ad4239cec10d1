import traceback
from urllib.parse import quote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streamion.base.errors import InputError
from streamion.streams.address import StreamAddress

SECRET = "s3cret"


@pytest.mark.parametrize(
    ("url", "shown", "name"),
    [
        (" NTRIP://Caster.example/ALGO00CAN0 ", "ntrip://caster.example:2101/ALGO00CAN0", "ALGO"),
        ("ntrip://caster.example:443/a/", "ntrips://caster.example:443/a", "A"),
        ("ntrips://u:p@caster.example/a", "ntrips://caster.example:443/a", "A"),
        ("ntrips://[::1]:2102/..%2Fa", "ntrips://[::1]:2102/../a", "A"),
        ("tcp://receiver.example:443/roof", "tcp://receiver.example:443/roof", "ROOF"),
        ("tcp://127.0.0.1:9000", "tcp://127.0.0.1:9000/", "127_0_0_1_9000"),
        ("serial:///dev/ttyACM0", "serial:///dev/ttyACM0?baud=115200", "TTYACM0"),
        ("serial:///dev/pci-0:1@a?name=roof&baud=9600", "serial:///dev/pci-0:1@a?baud=9600", "ROOF"),
    ],
)
def test_addresses_get_their_defaults_and_a_safe_name(url, shown, name):
    address = StreamAddress.parse(url)
    assert (str(address), address.name) == (shown, name)


@pytest.mark.parametrize("login", ["a@b.org:p:w@/#", "a%40b.org:p%3Aw%40%2F%23"])
@pytest.mark.parametrize("path", ["", "/", "/MOUNT"])
def test_an_awkward_login_works_escaped_or_not(login, path):
    address = StreamAddress.parse(f"ntrip://{login}@caster.example:2101{path}")
    assert (address.user, address.password, address.host) == ("a@b.org", "p:w@/#", "caster.example")


@given(st.text("aZ1/ %?#:@[\r\n\0é"))
def test_any_escaped_password_comes_through(password):
    assert StreamAddress.parse(f"ntrip://u:{quote(password, safe='')}@h/A").password == password


def test_credentials_given_apart_are_not_decoded_or_shown():
    address = StreamAddress.parse("ntrip://caster.example/A").with_credentials("me", f"{SECRET}%41")
    assert address.password == f"{SECRET}%41"
    assert SECRET not in f"{address} {address!r}"


@pytest.mark.parametrize(
    "form",
    [
        "http://u:{}@host/A",
        "u:{}@host/A",
        "ntrip://u:{}",
        "ntrip://u:{}/A",
        "ntrip://u:{}@",
        "ntrip://u:{}@host:99999/A",
        "ntrip://u:{}@ho st/A",
        "ntrip://u:{}@a..b/A",
        "ntrip://u:{}@[:::]/A",
        "ntrip://u:{}@host/A%0D%0AX",
        "ntrip://u:{}@host/A@elsewhere",
        "tcp://u:{}@host:1/A",
        "tcp://host/{}",
        "serial://dev/{}",
        "serial:///dev/ttyS0?baudrate={}",
        "serial:///dev/ttyS0?baud={}",
        "serial:///dev/{}?baud=9600&baud=4800",
    ],
)
def test_a_malformed_address_is_refused_without_showing_the_password(form):
    with pytest.raises(InputError, match="The forms are") as caught:
        StreamAddress.parse(form.format(SECRET))
    assert SECRET not in "".join(traceback.format_exception(caught.value))
