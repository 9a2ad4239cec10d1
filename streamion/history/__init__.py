"""The maps of the last 27 days, from which the alerts and the forecast know what is normal."""
