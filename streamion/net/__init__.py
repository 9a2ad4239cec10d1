"""What every network client and server here needs: addresses, back-off, and the way to an MQTT broker."""
