"""Turns a job into a problem for the model: its slots, forecasts, limits and targets."""

import math
from dataclasses import replace

import numpy as np

from controller.planning.expectations import Expectations, delay_cost_per_kwh_h, price_scale, vehicles_of
from controller.planning.history import Stay
from controller.planning.job import WHOLE_MONTH, Job
from controller.planning.peak import price_peak, tiers_above
from controller.planning.problem import Mask, Peak, Problem, Storage, Target, Vehicle
from controller.planning.slots import vehicle_of
from controller.site.tariff import month_bounds, overlay, quarter_edges
from drivers.clock import DAY_S, QUARTER_S
from drivers.series import Array

#: (up to how far ahead, slot length): the far future is replanned many times before it comes.
_RESOLUTION_S = ((3600.0, 900.0), (3 * 3600.0, 1800.0), (math.inf, 3600.0))
_LONGEST_S = 3 * DAY_S
#: How long today's deviation from the usual load or sunshine is assumed to last.
_PERSISTENCE_S = 2 * 3600.0
#: A new station is taken to be as busy as now for this long each day.
_BUSY_S = 4 * 3600.0
#: The costs of missing an agreed import, and of rebounding after a goal, as shares of the highest price.
_AGREEMENT, _REBOUND = 0.5, 1.0
#: A goal's value falls by this share over the next hour, so that the plan delivers early.
_GOAL_DISCOUNT = 0.3


def slot_edges(job: Job, expectations: Expectations) -> Array:
    """From now until a day ahead, or the last departure. Every change of price or limit starts a slot."""
    situation, now = job.situation, job.situation.now
    quarters = quarter_edges(now, min(expectations.latest.max(initial=now + DAY_S), now + _LONGEST_S))
    inner, zone = quarters[1:-1], job.terms.connection.zone
    kept = inner == month_bounds(now, zone)[1]
    for ahead_s, length_s in _RESOLUTION_S:
        kept |= (inner - now <= ahead_s) & (inner % length_s == 0)
    varying = [side(quarters, zone, job.prices) for side in (job.terms.tariff.buy, job.terms.tariff.sell)]
    if agreement := situation.agreement:
        varying += [
            np.nan_to_num(one.means(quarters)) for one in (agreement.price_per_kwh, agreement.import_kw)
        ]
    for values in varying:
        kept |= np.abs(np.diff(values)) > 1e-6
    spans = [(cap.start, cap.end) for cap in situation.caps] + [
        (one.start, one.end) for one in situation.goals
    ]
    moments = np.array([moment for span in spans for moment in span if now < moment < quarters[-1]])
    return np.unique(np.concatenate([[now], inner[kept], moments, quarters[-1:]]))


def station_problem(job: Job, expectations: Expectations, edges: Array, whole_day: bool = False) -> Problem:
    """The problem on these slots.

    Without `whole_day`, arrivals that cannot affect present cars are left out.
    """
    situation, terms = job.situation, job.terms
    site = terms.empty_site(edges, job.prices)
    for cap in situation.caps:
        during = _during(edges, cap.start, cap.end)
        site.import_limit_kw[during] = np.minimum(site.import_limit_kw[during], max(cap.import_kw, 0))
        site.export_limit_kw[during] = np.minimum(site.export_limit_kw[during], max(cap.export_kw, 0))
    if agreement := situation.agreement:
        # With no tariff to fall back on, the time beyond the agreement must not look free.
        usual = site.buy_per_kwh.any() or np.isnan(agreement.price_per_kwh.values).all()
        buy = site.buy_per_kwh + (0 if usual else np.nanmean(agreement.price_per_kwh.values))
        site = replace(
            site,
            buy_per_kwh=overlay(buy, agreement.price_per_kwh, edges),
            sell_per_kwh=overlay(site.sell_per_kwh, agreement.price_per_kwh, edges),
        )
    for goal in situation.goals:
        # Otherwise a site that is short of its goal would save energy for its own load, and never export.
        sell = np.where(_during(edges, goal.start, goal.end), site.buy_per_kwh, site.sell_per_kwh)
        site = replace(site, sell_per_kwh=np.maximum(sell, site.sell_per_kwh))
    pv_kw = _pv_kw(job, edges)
    battery = _battery(job, site, bool(pv_kw.any()))
    until = math.inf if whole_day or battery else float(expectations.latest.max(initial=situation.now))
    return replace(
        site,
        vehicles=(*vehicles_of(job, expectations, edges, site), *_expected(job, edges, site, until)),
        load_kw=_load_kw(job, edges),
        pv_kw=pv_kw,
        battery=battery,
        headroom=tuple(current_a for _, current_a in situation.headroom),
        peaks=_peaks(job, edges, _turnover(job, expectations)),
        targets=_targets(job, edges, site),
        fairness=terms.fairness,
    )


def _during(edges: Array, start: float, end: float) -> Mask:
    return (edges[1:] > start) & (edges[:-1] < end)


def _forecast(job: Job, name: str, edges: Array) -> tuple[Array, float, Array]:
    """An outside forecast, or else the learned one; its value now; and the weight of now in each slot."""
    now = job.situation.now
    values, present = np.full(len(edges) - 1, np.nan), None
    for series in (job.usual.get(name), job.situation.series.get(name)):
        if series is not None and len(series.values):
            values = overlay(values, series, edges)
            present = present if series.at(now) is None else series.at(now)
    weight = np.exp(-np.maximum(edges[:-1] - now, 0) / _PERSISTENCE_S)
    return values, math.nan if present is None else present, weight


def _load_kw(job: Job, edges: Array) -> Array:
    measured_kw = job.situation.load_kw
    if "load" not in job.usual and "load" not in job.situation.series:
        return np.full(len(edges) - 1, measured_kw)
    usual_kw, present_kw, weight = _forecast(job, "load", edges)
    load_kw = np.maximum(usual_kw + weight * np.nan_to_num(measured_kw - present_kw), min(measured_kw, 0))
    return np.where(np.isnan(load_kw) | (weight == 1), measured_kw, load_kw)


def _pv_kw(job: Job, edges: Array) -> Array:
    measured_kw = max(job.situation.pv_kw, 0)
    if not measured_kw and "pv" not in job.usual and "pv" not in job.situation.series:
        return np.zeros(len(edges) - 1)
    usual_kw, present_kw, weight = _forecast(job, "pv", edges)
    # At dawn, the ratio to the usual output says nothing.
    is_day = present_kw > 0.1 * np.nan_to_num(usual_kw).max()
    ratio = min(measured_kw / present_kw, 1.5) if is_day and present_kw > 0 else 1.0
    pv_kw = np.maximum(usual_kw, 0) * (1 + weight * (ratio - 1))
    return np.where(np.isnan(pv_kw) | (weight == 1), measured_kw * weight * (weight > 0.1), pv_kw)


def _battery(job: Job, site: Problem, sunny: bool) -> Storage | None:
    """The battery, if it is under control.

    It should end half full, or the plan pays what the missing energy would cost to put back.
    """
    battery = job.terms.storage(job.situation.battery_soc)
    if battery is None or job.situation.battery_soc is None:
        return None
    price = max(float(np.median(site.buy_per_kwh)), 0) + 0.05 * price_scale(site)
    keeps_reserve = job.terms.tariff.demand_charge_per_kw > 0 or not sunny
    return replace(
        battery,
        end_value_per_kwh=(price + battery.wear_per_kwh) / battery.efficiency,
        reserve_per_kwh_h=delay_cost_per_kwh_h(site) / 2 if keeps_reserve else 0.0,
    )


def _expected(job: Job, edges: Array, site: Problem, until: float) -> list[Vehicle]:
    """Vehicles for the usual arrivals. They get nothing in the running slot, and never outrank a real car."""
    now, times = job.situation.now, edges.tolist()
    value, delay_cost = 0.95 * job.terms.value_per_kwh(site), delay_cost_per_kwh_h(site)
    vehicles = []
    for index, (start, stay) in enumerate(job.arrival_groups):
        coming = min((start + 3600 - now) / 3600, 1.0)
        if coming <= 0 or start >= min(until, times[-1]):
            continue
        arrival = max(stay.arrival, times[1] if times[0] <= now else times[0])
        departure = arrival + stay.departure - stay.arrival
        rest = Stay(arrival, departure, stay.energy_kwh * coming, stay.max_kw * coming)
        vehicles.append(vehicle_of(f"expected {index}", rest, times, value, delay_cost))
    return vehicles


def _turnover(job: Job, expectations: Expectations) -> float:
    """How many sets of cars like the present ones a day's peak is assumed to serve.

    This matters only at a new station. It is 1 once the usual arrivals have been learned.
    """
    arrivals = [car.arrival for car in job.situation.cars]
    if job.arrival_groups or not arrivals:
        return 1.0
    return max(1.0, _BUSY_S / max(float((expectations.departure - arrivals).mean()), QUARTER_S))


def _peaks(job: Job, edges: Array, turnover: float) -> tuple[Peak, ...]:
    charge_per_kw, situation = job.terms.tariff.demand_charge_per_kw / turnover, job.situation
    if not charge_per_kw:
        return ()
    paid_kw = max(situation.peak_kw, situation.quarter_kwh * 3600 / QUARTER_S)
    window = (edges[:-1] // QUARTER_S).astype(np.intp)
    this_month = edges[:-1] < month_bounds(situation.now, job.terms.connection.zone)[1]
    return tuple(
        Peak(np.where(slots, window, -1), *tiers_above(paid, *price_peak(charge_per_kw, days, job.curves)))
        for slots, paid, days in ((this_month, paid_kw, job.days_left), (~this_month, 0.0, WHOLE_MONTH))
        if slots.any()
    )


def _targets(job: Job, edges: Array, site: Problem) -> tuple[Target, ...]:
    situation, ones, scale = job.situation, np.ones(len(edges) - 1), price_scale(site)
    targets, free = [], ones > 0
    # Put any shortfall at the end of a goal, since more cars or recruits may have come by then.
    sooner = 1 - _GOAL_DISCOUNT * np.sqrt(np.minimum((edges[:-1] - edges[0]) / 3600, 1))
    for goal in situation.goals:
        during, price = _during(edges, goal.start, goal.end), goal.value_per_kwh * sooner
        targets.append(Target(np.where(during, goal.import_kw, np.nan), price, price))
        free &= ~during
    for cap in job.rebounds:
        during = _during(edges, cap.start, cap.end) & free
        targets.append(Target(np.where(during, cap.import_kw, np.nan), ones * _REBOUND * scale, ones * 0))
    if situation.agreement:
        price = ones * _AGREEMENT * scale
        # Falling below the agreement costs less than buying does, or PV would be curtailed to meet it.
        below = np.minimum(price, _AGREEMENT * np.maximum(site.buy_per_kwh, 0))
        targets.append(
            Target(np.where(free, situation.agreement.import_kw.means(edges), np.nan), price, below)
        )
    return tuple(targets)
