from streamion.gnss.space_weather import SpaceWeather
from streamion.gnss.time import DAY_MS, HOUR_MS, parse_utc
from streamion.store.space_weather import read_space_weather, write_space_weather

DAY = parse_utc("2024-05-11")


def test_values_add_up_by_day_and_a_span_has_the_intervals_that_reach_into_it(tmp_path):
    write_space_weather(tmp_path, SpaceWeather(kp={DAY - 3 * HOUR_MS: 8.7, DAY: 8.0, DAY + 3 * HOUR_MS: 8.3}))
    write_space_weather(tmp_path, SpaceWeather({DAY: 9.0}, {DAY: 1e-5, DAY + HOUR_MS: 5.8e-4}, {DAY: 214.0}))
    assert sorted(path.name for path in tmp_path.glob("space_weather/*")) == [
        "2024-05-10.csv",
        "2024-05-11.csv",
    ]
    span = read_space_weather(tmp_path, DAY + HOUR_MS, DAY + 3 * HOUR_MS)
    assert span == SpaceWeather({DAY: 9.0}, {DAY + HOUR_MS: 5.8e-4}, {DAY: 214.0})
    (tmp_path / "space_weather/2024-05-11.csv").write_bytes(b"\0" * 99)
    assert read_space_weather(tmp_path, DAY - DAY_MS, DAY + DAY_MS).kp == {DAY - 3 * HOUR_MS: 8.7}
