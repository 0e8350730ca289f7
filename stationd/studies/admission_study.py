"""The built-in admission study: three scenarios, optimality by recursion, and message volume."""

import json
from collections import Counter
from pathlib import Path
from statistics import fmean
from typing import Any

from drivers.mqtt.admission import Call, Sums
from stationd.studies.admission import Admission, Case, admit, optimum, random_case
from stationd.studies.admission_intervals import POWER_KW, Scene, Shifts, Start, play, random_scene

Row = dict[str, Any]
SCENARIOS: dict[Shifts, str] = {
    "none": "I: no shift",
    "temporal": "II: temporal shift",
    "spatial": "III: spatial and temporal",
}
_RECURSIONS = 8
_CASES: dict[str, dict[str, Any]] = {
    "20 kW cars": {"powers_kw": (POWER_KW,)},
    "mixed powers": {},
    "equal priorities": {"drive_min": (3.0, 3.0)},
}


def study(seed: int, seeds: int) -> Row:
    scenes = [random_scene(one) for one in range(seed, seed + seeds)]
    first = admit(random_case(seed))
    return {
        "admitted": [request.id for request in first.admitted],
        "rounds": first.rounds,
        "seeds": seeds,
        "scenarios": [_scenario(scenes, shifts) for shifts in SCENARIOS],
        "optimality": [_optimality(name, range(seed, seed + seeds)) for name in _CASES],
        "messages": [_volume(random_case(seed, 10, cars // 10)) for cars in (200, 2000, 20_000)],
    }


def _scenario(scenes: list[Scene], shifts: Shifts) -> Row:
    plays = [play(scene, shifts) for scene in scenes]
    pairs = [(start, start.car.id.partition("-")[0]) for starts in plays for start in starts]
    return {
        "shifts": shifts,
        "admitted_share": len(pairs) / sum(len(scene.cars) for scene in scenes),
        "moved_share": fmean(start.car.station != asked for start, asked in pairs),
        "mean_wait_min": fmean(start.wait_min for start, _ in pairs),
        "max_wait_min": max(start.wait_min for start, _ in pairs),
        "mean_drive_and_wait_min": fmean(start.car.drive_min + start.wait_min for start, _ in pairs),
        "admitted_kw": _by_interval_kw(plays[0]),
        "feeder_headroom_kw": list(scenes[0].feeder_kw[: len(_by_interval_kw(plays[0]))]),
    }


def _by_interval_kw(starts: list[Start]) -> list[float]:
    counts = Counter(start.interval for start in starts)
    return [counts[interval] * POWER_KW for interval in range(1, max(counts) + 1)]


def _optimality(name: str, seeds: range) -> Row:
    cases = [random_case(seed, feeder_share=share, **_CASES[name]) for seed in seeds for share in (0.4, 0.9)]
    bests = [optimum(case) for case in cases]
    longer = [admit(case, _RECURSIONS) for case in cases]
    return {
        "case": name,
        "by_recursion": [
            fmean(_certain(one, recursion) / best for one, best in zip(longer, bests, strict=True))
            for recursion in range(_RECURSIONS)
        ],
        "finished_worst": min(admit(case).priority / best for case, best in zip(cases, bests, strict=True)),
    }


def _certain(admission: Admission, recursion: int) -> float:
    """The priority admitted above the cut alone, which is where the published method stops."""
    cut = admission.cuts[min(recursion, len(admission.cuts) - 1)] if admission.cuts else 0.0
    priorities = ((1 / one.drive_min, one.power_kw * 1000) for one in admission.admitted)
    return sum(priority for priority, power_w in priorities if priority / power_w >= cut)


def _volume(case: Case) -> Row:
    sizes: list[int] = []

    def tap(call: Call, sums: Sums) -> None:
        sizes.extend((len(call.model_dump_json()), len(sums.model_dump_json())))

    rounds = admit(case, tap=tap).rounds
    central = [[one.id, round(one.drive_min, 2), one.power_kw] for one in case.requests]
    return {
        "requests": len(central),
        "rounds": rounds,
        "messages": len(sizes),
        "bytes": sum(sizes),
        "central_bytes": len(json.dumps(central, separators=(",", ":"))),
    }


def tables(result: Row) -> list[tuple[str, list[str], list[list[object]]]]:
    scenarios = [
        [
            SCENARIOS[row["shifts"]],
            *(f"{row[key]:.1%}" for key in ("admitted_share", "moved_share")),
            *(f"{row[key]:.1f}" for key in ("mean_wait_min", "max_wait_min", "mean_drive_and_wait_min")),
        ]
        for row in result["scenarios"]
    ]
    optimality = [
        [row["case"], *(f"{one:.3f}" for one in row["by_recursion"][:5]), f"{row['finished_worst']:.4f}"]
        for row in result["optimality"]
    ]
    volume = [[f"{value:,}" for value in row.values()] for row in result["messages"]]
    return [
        (
            "Scenarios",
            ["Scenario", "Admitted", "Moved", "Mean wait, min", "Longest, min", "Drive + wait, min"],
            [list(row) for row in scenarios],
        ),
        (
            "Share of the MILP's optimum, by recursion",
            ["Case", "1", "2", "3", "4", "5", "Finished, worst"],
            [list(row) for row in optimality],
        ),
        (
            "Message volume at ten stations",
            ["Requests", "Rounds", "Messages", "Bytes", "Bytes to list every car"],
            [list(row) for row in volume],
        ),
    ]


def write_report(result: Row, path: Path) -> None:
    import plotly.graph_objects as go

    from stationd.output.report import Report

    report = Report("Admission of approaching cars")
    scenarios, optimality, volume = tables(result)
    report.section(
        scenarios[0],
        "Five stations and eight intervals of 5 min, with up to 120 cars of 20 kW in each, drawn as in Zhang "
        "et al. (2020). Assumed: station 1 has a fifth of the published power, and other stations are 5 to "
        f"10 min farther. All scenarios have the same cars. Means are over {result['seeds']} seeds.",
    )
    report.table(*scenarios[1:])
    power = go.Figure(layout={"xaxis_title": "Interval (first seed)", "yaxis_title": "Admitted, kW"})
    for row in result["scenarios"]:
        power.add_bar(x0=1, y=row["admitted_kw"], name=SCENARIOS[row["shifts"]])
    feeder_kw = result["scenarios"][1]["feeder_headroom_kw"]
    power.add_scatter(x0=1, y=feeder_kw, name="Feeder headroom", line={"shape": "hvh", "color": "#555"})
    report.chart(power)
    report.section(
        optimality[0],
        "Four buckets. The numbered columns count only the cars above the cut, which is where the published "
        "method stops; it reports 0.99 by the fifth recursion. The last column is what stationd admits: five "
        "recursions, and then the last bucket shared out.",
    )
    report.table(*optimality[1:])
    curves = go.Figure(layout={"xaxis_title": "Recursion", "yaxis_title": "Share of the optimum"})
    for row in result["optimality"]:
        curves.add_scatter(x0=1, y=row["by_recursion"], name=row["case"])
    report.chart(curves)
    report.section(volume[0], "JSON payloads in both directions. The volume hardly grows with the cars.")
    report.table(*volume[1:])
    report.write(path)


def case_rows(case: Case, admission: Admission) -> list[list[object]]:
    admitted = {request.id for request in admission.admitted}
    rows: list[list[object]] = []
    for station in case.stations:
        powers_kw = [one.power_kw for one in station.requests if one.id in admitted]
        rows.append([station.id, len(station.requests), len(powers_kw), sum(powers_kw), station.headroom_kw])
    total_kw = sum(one.power_kw for one in admission.admitted)
    return [*rows, ["Feeder", len(case.requests), len(admitted), total_kw, case.feeder_headroom_kw]]
