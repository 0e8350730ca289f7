"""What is really so in a simulated world, in the terms that the judges need."""

from sim_hardware.site.errors import ChargerErrors
from sim_hardware.site.faults import Quirk


def places_of(site, connector):
    """The names of the places that feed a connector, as overloads give them."""
    return ["site", *(f"circuit:{one.id}" for one in site.circuits_above(connector.charger.spec.circuit))]


def node_at(world, place):
    return world.site if place == "site" else world.circuits[place.partition(":")[2]]


def meter_at(site, place):
    """The name of the place's meter, or None."""
    name = "meter" if place == "site" else place
    return name if name in site.meters else None


def entry_of(site, charger):
    return next(one for one in site.chargers if one.id == charger.id)


def disobeys(connector):
    return Quirk.IGNORES_LIMITS in connector.charger.quirks


def misreports(charger):
    errors, good = charger.errors, ChargerErrors()
    scaled = (errors.report_scale, errors.report_offset_a) != (good.report_scale, good.report_offset_a)
    return scaled or errors.frozen or errors.spike_share > 0


def is_miswired(site, charger):
    return entry_of(site, charger).grid_phases != charger.spec.grid_phases


def is_misfitted(meter):
    return bool(meter.errors.reversed_phases) or tuple(meter.errors.scale) != (1, 1, 1)


def lag_s(meter):
    return meter.errors.delay_s + meter.errors.refresh_s
