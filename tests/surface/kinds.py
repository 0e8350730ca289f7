"""Each list in `released/`, with the function that collects today's lines for it."""

from tests.surface import commands, daemons, models

KINDS = {
    "commands": commands.commands,
    "json-fields": commands.json_fields,
    "site-file": models.site_file,
    "feeder-file": models.feeder_file,
    "network-file": models.network_file,
    "device-profile": models.device_profile,
    "shipped-profiles": models.shipped_profiles,
    "mqtt-messages": models.mqtt_messages,
    "http-routes": daemons.http_routes,
    "metrics": daemons.metrics,
    "home-assistant": daemons.home_assistant,
}
