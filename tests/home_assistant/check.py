"""The real Home Assistant discovers a simulated run. It is too large for CI: `make home-assistant`."""

import json
import os
import signal
from pathlib import Path

from tests.support.mosquitto import Mosquitto
from tests.support.processes import Running
from tests.support.recordings import SteppedCaster
from tests.system.test_live import feed, network, run

HOME = "[[places]]\nname = 'home'\nlat_deg = 47.4\nlon_deg = 8.5\n"
CABIN = "[[places]]\nname = 'cabin'\nlat_deg = -60\nlon_deg = -170\n"


def test_it_shows_values_alerts_and_a_stop_and_forgets_a_removed_place(program, tmp_path):
    python, script = os.environ["HOME_ASSISTANT_PYTHON"], Path(__file__).with_name("core.py")
    (folder := tmp_path / "home-assistant").mkdir()
    (folder / "configuration.yaml").touch()

    def states():
        path = folder / "states.json"
        return json.loads(path.read_text()) if path.exists() else {}

    def state(entity):
        return states().get(entity, {}).get("state")

    with (
        Mosquitto(program("mosquitto"), tmp_path) as broker,
        Running(folder, broker.port, command=[python, script]) as home,
        SteppedCaster(network(25)) as source,
        run(
            source, tmp_path, "--mqtt", broker.url, config=f"{HOME}{CABIN}[mqtt]\nhome_assistant = true"
        ) as service,
    ):
        feed(service, source, 40)
        said = service.json("/api/v1/vtec?lat=47.4&lon=8.5")
        home.until(lambda: state("sensor.home_simulated_vertical_tec") == str(said["vtec_tecu"]))
        home.until(lambda: state("binary_sensor.streamion_simulated_solar_flare") == "on")
        home.until(lambda: state("sensor.cabin_simulated_roti") == "unknown")
        assert state("sensor.home_simulated_vertical_l1_delay") == str(said["l1_delay_m"])
        assert states()["sensor.home_simulated_vertical_tec"]["unit_of_measurement"] == "TECU"
        assert state("sensor.streamion_simulated_map_state") == said["state"]
        assert "flare" in str(states()["sensor.streamion_simulated_active_alerts"]["messages"])
        assert state("binary_sensor.streamion_simulated_high_tec") == "off"
        assert state("binary_sensor.cabin_simulated_alert") == "off"

        config = tmp_path / "streamion.toml"
        config.write_text(config.read_text().replace(CABIN, ""))
        service.process.send_signal(signal.SIGHUP)
        service.says("config reloaded")
        feed(service, source, 1)
        home.until(lambda: "cabin" not in str(states()))
        service.stop()
        home.until(lambda: {each["state"] for each in states().values()} == {"unavailable"})
        assert home.log == ""
