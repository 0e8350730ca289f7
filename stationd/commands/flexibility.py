import math
from pathlib import Path
from typing import Annotated

import typer

from stationd.output.terminal import JsonFlag, print_json, print_table

WEIGHT = 0.01


def _number(value: float) -> float:
    if math.isnan(value):
        raise typer.BadParameter("should be a number")
    return value


WeightOption = Annotated[
    float,
    typer.Option(
        min=0, max=100, callback=_number, help="Spreads an envelope's width evenly over time, per kW."
    ),
]


def command(
    case_file: Annotated[Path, typer.Argument(metavar="CASE.json", help="A coordination case.")],
    weight: WeightOption = WEIGHT,
    json: JsonFlag = False,
) -> None:
    """Show the range of power that each station's cars can follow, without battery or PV."""
    from stationd.studies.coordination_case import read_case

    case = read_case(case_file)
    stations = []
    for station in case.stations:
        envelope = case.envelope(station, weight)
        lower_kw, upper_kw = ((kw.round(6) + 0.0).tolist() for kw in (envelope.lower_kw, envelope.upper_kw))
        short_kwh = round(float(envelope.shortfall_kwh.sum()), 2)
        stations.append(
            {"id": station.id, "lower_kw": lower_kw, "upper_kw": upper_kw, "shortfall_kwh": short_kwh}
        )
        if not json:
            paths = enumerate(zip(lower_kw, upper_kw, strict=True))
            rows = [(slot, f"{low:z.1f}", f"{high:z.1f}") for slot, (low, high) in paths if low or high]
            print_table(station.id, ("Slot", "Lower, kW", "Upper, kW"), rows)
        if short_kwh:
            typer.echo(f"warning: the cars at {station.id!r} leave {short_kwh:g} kWh short", err=True)
    if json:
        print_json({"stations": stations})
