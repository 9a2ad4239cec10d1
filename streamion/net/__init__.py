"""What every network client and server here needs: addresses, waits, and the way to an MQTT broker."""
