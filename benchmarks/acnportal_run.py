"""acnportal's least-laxity run over the sessions in a JSON file. It runs in an environment of its own."""

import json
import sys
import time
from datetime import UTC, datetime

from acnportal import acnsim, algorithms
from acnportal.acnsim.network.sites import simple_acn

STEP_MIN = 5


def main(path):
    with open(path) as file:
        case = json.load(file)
    began = time.process_time()
    events = acnsim.EventQueue()
    for number, (charger, arrival_s, departure_s, energy_kwh) in enumerate(case["sessions"]):
        first, end = int(arrival_s // (60 * STEP_MIN)), int(departure_s // (60 * STEP_MIN))
        if end > first:
            battery = acnsim.Battery(energy_kwh, 0, case["max_kw"])
            car = acnsim.EV(first, end, energy_kwh, charger, str(number), battery)
            events.add_event(acnsim.PluginEvent(first, car))
    chargers = sorted({session[0] for session in case["sessions"]})
    simulator = acnsim.Simulator(
        simple_acn(chargers, voltage=case["voltage_v"], aggregate_cap=case["limit_kw"]),
        algorithms.SortedSchedulingAlgo(algorithms.least_laxity_first),
        events,
        datetime.fromtimestamp(case["start"], UTC),
        period=STEP_MIN,
        verbose=False,
    )
    simulator.run()
    delivered_kwh = acnsim.total_energy_delivered(simulator)
    print(json.dumps({"cpu_s": time.process_time() - began, "delivered_kwh": delivered_kwh}))


if __name__ == "__main__":
    main(sys.argv[1])
