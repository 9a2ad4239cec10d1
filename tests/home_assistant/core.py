"""Home Assistant's core with only its MQTT integration. It runs in an environment of its own.

Arguments: a folder and the broker's port on loopback. It keeps every entity's state in `states.json` there.
"""

import asyncio
import json
import logging
import sys
from pathlib import Path

from homeassistant import bootstrap, config_entries, core, loader


async def main(folder, port):
    hass = core.HomeAssistant(str(folder))
    hass.config.skip_pip = True
    loader.async_setup(hass)
    hass.config_entries = config_entries.ConfigEntries(hass, {})
    await bootstrap.async_load_base_functionality(hass)
    hass.config.components.update({"http", "file_upload"})  # taken as loaded, so that no server starts
    await hass.async_start()
    entry = config_entries.ConfigEntry(
        domain="mqtt",
        title="broker",
        data={"broker": "127.0.0.1", "port": port, "protocol": "5"},
        options={},
        source="user",
        unique_id=None,
        version=2,
        minor_version=1,
        discovery_keys={},
        subentries_data=None,
    )
    await hass.config_entries.async_add(entry)
    while True:
        states = {
            each.entity_id: {"state": each.state, **each.attributes} for each in hass.states.async_all()
        }
        (folder / "states.part").write_text(json.dumps(states))
        (folder / "states.part").replace(folder / "states.json")
        await asyncio.sleep(0.2)


logging.basicConfig(level=logging.WARNING)
asyncio.run(main(Path(sys.argv[1]), int(sys.argv[2])))
