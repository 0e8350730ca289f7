"""What tests read of a station's side of coordination."""

from controller.services.coordination.band import SOURCE
from drivers.clock import iso


def band_in_force(link):
    """The feeder's cap on the station of a `CoordinationLink` at this moment, and the award behind it."""
    award, utc = link.band.award, link._clock.utc()
    cap = next(cap for cap in link._station.caps[SOURCE] if cap.start <= utc < cap.end)
    return {
        "import_kw": cap.import_kw,
        "export_kw": cap.export_kw,
        "default": award is None,
        "expires": iso(award.expires) if award else None,
    }
