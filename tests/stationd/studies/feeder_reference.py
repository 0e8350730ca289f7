"""Independent models of a coordination case: the paper's cone program in cvxpy, and pandapower's power flow.

They read the case's dictionary, and share no code with the product.
"""

import cvxpy as cp
import numpy as np


def station_model(case, station):
    """(import in kW, battery wear, constraints), with every need a hard constraint."""
    slots, hours = len(case["buy_price"]), case["slot_minutes"] / 60
    pv = cp.Variable(slots, nonneg=True)
    rules, net, wear = [pv <= np.array(station["pv_kw"])], -pv, 0
    if cars := station["vehicles"]:
        car = {key: np.array([[one[key]] for one in cars]) for key in cars[0]}
        present = (car["arrive_slot"] <= np.arange(slots)) & (np.arange(slots) < car["depart_slot"])
        power = cp.Variable(present.shape)
        soc = car["soc_start"] + cp.multiply(cp.cumsum(power, axis=1), hours / car["capacity_kwh"])
        rules += [power <= present * car["max_kw"], power >= present * -car["discharge_kw"]]
        rules += [soc >= car["soc_min"], soc <= car["soc_max"], soc[:, -1:] >= car["soc_required"]]
        if station["chargers"] < len(cars):
            rules.append(cp.sum(cp.multiply(cp.abs(power), 1 / car["max_kw"]), axis=0) <= station["chargers"])
        net += cp.sum(power, axis=0)
    if battery := station.get("battery"):
        charge, discharge = cp.Variable(slots, nonneg=True), cp.Variable(slots, nonneg=True)
        gain = battery["efficiency"] * charge - discharge / battery["efficiency"]
        soc = battery["soc_start"] + cp.cumsum(gain) * hours / battery["capacity_kwh"]
        rules += [charge <= battery["power_kw"], discharge <= battery["power_kw"]]
        rules += [soc >= battery["soc_min"], soc <= battery["soc_max"], soc[-1] == battery["soc_start"]]
        net += charge - discharge
        wear = battery["wear_per_kwh"] * hours * cp.sum(charge + discharge)
    return net, wear, [*rules, net <= station["import_limit_kw"], net >= -station["export_limit_kw"]]


def feeder_model(case, import_kw):
    """(cost, constraints) of the relaxed branch flow, in MW. Lines must point away from the slack bus."""
    feeder, hours = case["feeder"], case["slot_minutes"] / 60
    lines, shape = feeder["lines"], np.array(feeder["load_shape"])
    r, x = (np.array([[line[key]] for line in lines]) / feeder["base_kv"] ** 2 for key in ("r_ohm", "x_ohm"))

    def ends_at(buses):
        return np.array([[line["to"] == bus for bus in buses] for line in lines], dtype=float)

    feeds, loaded = (
        ends_at([line["from"] for line in lines]),
        ends_at([one["bus"] for one in feeder["loads"]]),
    )
    load_p, load_q = (
        np.outer(loaded @ [one[key] for one in feeder["loads"]], shape) / 1000 for key in ("p_kw", "q_kvar")
    )
    first = 1 - feeds.sum(axis=0)
    p, q, current2, voltage2 = (cp.Variable((len(lines), len(shape))) for _ in range(4))
    sending = feeds.T @ voltage2 + first[:, None]
    drawn = load_p + ends_at([station["bus"] for station in case["stations"]]) @ import_kw / 1000
    sides = [side.flatten("C") for side in (current2 + sending, 2 * p, 2 * q, current2 - sending)]
    rules = [
        p - cp.multiply(r, current2) - feeds @ p == drawn,
        q - cp.multiply(x, current2) - feeds @ q == load_q,
        voltage2
        == sending - 2 * (cp.multiply(r, p) + cp.multiply(x, q)) + cp.multiply(r**2 + x**2, current2),
        cp.SOC(sides[0], cp.vstack(sides[1:])),
        voltage2 >= feeder["v_min_pu"] ** 2,
        voltage2 <= feeder["v_max_pu"] ** 2,
    ]
    for index, line in enumerate(lines):
        if line.get("max_current_a"):
            rules.append(current2[index] <= 3 * (line["max_current_a"] * feeder["base_kv"] / 1000) ** 2)
    energy = cp.maximum(*(cp.multiply(np.array(case[key]), first @ p) for key in ("buy_price", "sell_price")))
    return 1000 * hours * (cp.sum(energy) + (r[:, 0] @ current2) @ np.array(case["loss_price"])), rules


def central_cost(case):
    """The optimum; infinite if the cars' needs and the feeder's limits cannot both be met."""
    imports, wears, rules = zip(*(station_model(case, station) for station in case["stations"]), strict=True)
    cost, feeder_rules = feeder_model(case, cp.vstack(imports))
    problem = cp.Problem(
        cp.Minimize(cost + sum(wears)), [rule for some in (*rules, feeder_rules) for rule in some]
    )
    return problem.solve(solver=cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)


def distance_from_followable_kw(case, station, import_kw):
    net, _, rules = station_model(case, station)
    problem = cp.Problem(cp.Minimize(cp.norm_inf(net - import_kw)), rules)
    return problem.solve(solver=cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)


def pandapower_voltages(case, import_kw, slots):
    """{bus: its voltage in each of `slots`}."""
    import pandapower

    feeder, net = case["feeder"], pandapower.create_empty_network()
    buses = sorted({line[end] for line in feeder["lines"] for end in ("from", "to")})
    pandapower.create_buses(net, len(buses), feeder["base_kv"], index=buses)
    pandapower.create_ext_grid(net, feeder["slack_bus"])
    one, other, r, x = ([line[key] for line in feeder["lines"]] for key in ("from", "to", "r_ohm", "x_ohm"))
    pandapower.create_lines_from_parameters(net, one, other, 1, r, x, 0, 1)
    at, p_mw, q_mvar = (
        np.array([load[key] for load in feeder["loads"]]) for key in ("bus", "p_kw", "q_kvar")
    )
    pandapower.create_loads(net, at, p_mw / 1000, q_mvar / 1000)
    pandapower.create_sgens(net, [station["bus"] for station in case["stations"]], 0)
    voltages = []
    for slot in slots:
        net.load["scaling"], net.sgen["p_mw"] = feeder["load_shape"][slot], -import_kw[:, slot] / 1000
        pandapower.runpp(net, numba=False)
        voltages.append(net.res_bus.vm_pu.to_numpy().copy())
    return dict(zip(buses, np.array(voltages).T, strict=True))


def voltage_error_pu(case, study):
    """How far a study's voltages are from pandapower's, in the slots of the lowest and the highest."""
    voltage_pu = study.outcome.flow.voltage_pu
    import_kw = np.array([share.import_kw for share in study.outcome.stations.values()])
    slots = [voltage_pu.min(axis=0).argmin(), voltage_pu.max(axis=0).argmax()]
    theirs = pandapower_voltages(case, import_kw, slots)
    return np.abs(voltage_pu[study.market.feeder.rows(theirs)][:, slots] - list(theirs.values())).max()
