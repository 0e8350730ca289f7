"""What energy and power cost."""

from drivers.settings import Settings


class Tariff(Settings):
    """`[tariff]`."""

    currency: str = ""
    price_per_kwh: float = 0
    demand_charge_per_kw: float = 0
    energy_value_per_kwh: float | None = None
