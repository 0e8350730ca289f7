"""The demo's live view in the terminal."""

from collections import Counter
from datetime import datetime

from rich.console import Group, RenderableType
from rich.text import Text

from stationd.demo.run import Demo
from stationd.demo.scenario import ZONE
from stationd.output.terminal import table
from stationd.station.run import RunningStation

_COLUMNS = (
    "Station",
    "Cars",
    "Cars\nkW",
    "PV\nkW",
    "Battery\nkW, SoC",
    "Grid\nkW",
    "Agreed\nkW",
    "Price\nct",
    "Limit",
)


def render(demo: Demo) -> RenderableType:
    counters, outcome = demo.counters(), demo.coordinator.outcome
    local = datetime.fromtimestamp(demo.clock.utc(), ZONE)
    title = f"SIMULATED on the IEEE 33-bus feeder, {local:%H:%M}, at {demo.clock.speed:g}x speed"
    stations = table(title, _COLUMNS, [_row(one, demo) for one in demo.stations])
    stations.box, stations.pad_edge = None, False
    for column in stations.columns[1:-1]:
        column.justify = "right"
    feeder = "agreeing the first prices..."
    if outcome is not None:
        feeder = (
            f"run {demo.coordinator.runs} {'agreed' if outcome.converged else 'stopped'} after "
            f"{outcome.rounds} round{'s' * (outcome.rounds != 1)}; "
            f"lowest voltage {outcome.flow.voltage_pu.min():.3f} pu"
        )
    totals = (
        f"{counters['delivered_kwh']:.1f} kWh delivered, {counters['profiles_sent']} profiles, "
        f"{counters['modbus_writes']} Modbus writes, {counters['limit_violations']} violations"
    )
    return Group(
        stations,
        Text(
            f"\nFeeder: {feeder}\nBookings: {demo.drivers.summary()}\n"
            f"So far: {totals}\nCtrl-C stops the demo."
        ),
    )


def _row(running: RunningStation, demo: Demo) -> list[str]:
    station, now = running.daemon.station, demo.clock.now()
    flows, battery, agreement = (
        station.quarters.flows,
        station.plant.battery_reading(now.mono),
        station.agreement,
    )
    cars = [one for one in station.connectors.values() if one.session]
    agreed_kw = agreement.import_kw.at(now.utc) if agreement else None
    causes = Counter(one.limit.reason.cause.value for one in cars).most_common(1)
    return [
        station.site.site.id,
        f"{sum(station.power_kw(one.outlet, now.mono) > 0.5 for one in cars)}/{len(cars)}",
        f"{flows.cars_kw:.1f}",
        f"{flows.pv_kw:.1f}",
        f"{battery.power_kw:+.0f} {battery.soc:.0%}" if battery else "-",
        f"{flows.import_kw:.1f}",
        "-" if agreed_kw is None else f"{agreed_kw:.1f}",
        f"{station.price_per_kwh(now.utc) * 100:.1f}",
        causes[0][0] if causes else "-",
    ]
