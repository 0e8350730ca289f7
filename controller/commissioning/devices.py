"""The Modbus devices of a site file, under the names by which the controller knows them."""

from collections.abc import Callable

from controller.site.file import Site
from drivers.clock import Clock
from drivers.devices import Reading
from drivers.modbus.hub import DeviceHub

#: Revert timers outlast a charger's lease by this much, so that a car's current ends before the battery power
#: that it depends on.
REVERT_MARGIN_S = 20


def build_hub(
    site: Site,
    clock: Clock,
    on_reading: Callable[[str, Reading], None],
    on_health: Callable[[str, str | None], None],
) -> DeviceHub:
    """A hub with "meter", "pv", "battery", "contact" and "circuit:<id>", as far as the site has them."""
    hub = DeviceHub(clock, on_reading, on_health)
    revert_s = site.ocpp.lease_s + REVERT_MARGIN_S
    if site.meter:
        hub.add_meter("meter", site.meter)
    if site.pv:
        hub.add_pv("pv", site.pv, site.pv.rated_kw, revert_s, site.standing_export_kw)
    if site.battery:
        hub.add_battery("battery", site.battery, site.battery.power_kw, revert_s)
    for circuit in site.circuits:
        if circuit.meter:
            hub.add_meter(f"circuit:{circuit.id}", circuit.meter)
    if site.demand_response.contact:
        hub.add_contact("contact", site.demand_response.contact)
    return hub
