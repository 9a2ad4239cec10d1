"""Where solutions go: MQTT, notifications, the SSR caster, metrics and figures. Internal."""
