"""The recruitment paper's experiments, with the station's own recruitment code as the rolling method."""

from functools import cache
from typing import Any

import numpy as np

from stationd.studies import demand_response_published as published
from stationd.studies.demand_response_city import STATIONS, city_of
from stationd.studies.demand_response_play import TOLERANCE, Play, Trial

Row = dict[str, Any]


def study(seed: int, seeds: int, sweeps: bool) -> dict[str, Any]:
    """Run the experiments. Every figure is a mean over the stations and the seeds."""
    cities = {kind: city_of(kind, seed, seeds) for kind in published.TASKS}

    @cache
    def play(trial: Trial) -> Play:
        return Play(cities[trial.kind], trial)

    def row(trial: Trial, paper: published.Figures | None = None) -> Row:
        figures = {"income": paper[0], "response_ratio": paper[1]} if paper else None
        return _figures(trial, play(trial)) | {"published": figures}

    tasks = [(kind, goal_kw) for kind, goals in published.TASKS.items() for goal_kw in goals]
    swept = list(published.SWEPT_GOAL_KW.items())
    leads = (
        row(Trial(kind, goal_kw, "rolling", lead_min), paper)
        for kind, goal_kw in swept
        for lead_min, paper in enumerate(
            zip(published.LEAD_INCOMES[kind], published.LEAD_RATIOS[kind], strict=True), 1
        )
    )
    noises = (
        row(Trial(kind, goal_kw, strategy, noise=noise), paper)
        for kind, goal_kw in swept
        for noise, papers in published.NOISES[kind].items()
        for strategy, paper in zip(published.STRATEGIES, papers, strict=True)
    )
    return {
        "seed": seed,
        "seeds": seeds,
        "tasks": [
            row(Trial(kind, goal_kw, strategy), paper)
            for kind, goal_kw in tasks
            for strategy, paper in zip(published.STRATEGIES, published.TASKS[kind][goal_kw], strict=True)
        ],
        "sweeps": {
            "lead_time": list(leads) if sweeps else [],
            "arrival_noise": list(noises) if sweeps else [],
            "constant_subsidy": [row(Trial(kind, goal_kw, "metered")) for kind, goal_kw in swept if sweeps],
        },
        "first_station": [
            {"kind": kind, "goal_kw": goal_kw, "strategy": strategy}
            | {"response_kw": play(Trial(kind, goal_kw, strategy)).response_kw[0].round(1).tolist()}
            for kind, goal_kw in swept
            for strategy in published.STRATEGIES
        ],
    }


def _figures(trial: Trial, play: Play) -> Row:
    ratios = play.response_kw / trial.goal_kw
    errors, by_station = np.abs(ratios - 1), ratios.mean(axis=1).reshape(-1, len(STATIONS))
    incomes = play.income.reshape(-1, len(STATIONS)).mean(axis=1)
    figures = {
        "response_ratio": ratios.mean(),
        "income": incomes.mean(),
        "income_error": incomes.std(ddof=1) / np.sqrt(len(incomes)) if len(incomes) > 1 else 0.0,
        "worst_station_ratio": max(by_station.mean(axis=0), key=lambda ratio: abs(ratio - 1)),
        "minute_error": errors.mean(),
        "minutes_in_band": (errors <= TOLERANCE).mean(),
        "waiting_min": play.waiting_min / max(play.served, 1),
        "driver_income_per_min": play.paid / max(play.stay_min, 1.0),
    }
    named = {"kind": trial.kind, "goal_kw": trial.goal_kw, "strategy": trial.strategy}
    named |= {"lead_min": trial.lead_min, "noise": trial.noise}
    return named | {key: round(float(value), 4) for key, value in figures.items()}
