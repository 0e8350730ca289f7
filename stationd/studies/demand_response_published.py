"""The paper's Tables A2 to A7, as (income in CNY, response over goal). Its method stands under `rolling`."""

from drivers.mqtt.tasks import GoalKind
from stationd.studies.demand_response_play import Strategy

Figures = tuple[float, float]
STRATEGIES: tuple[Strategy, ...] = ("constant", "dynamic", "rolling")
#: By kind and goal, in the order of `STRATEGIES`.
TASKS: dict[GoalKind, dict[int, tuple[Figures, ...]]] = {
    "peak_shaving": {
        300: ((2364, 1.516), (2282, 1.579), (2405, 1.164)),
        350: ((2604, 1.418), (2548, 1.474), (2704, 1.130)),
        400: ((2911, 1.356), (2848, 1.395), (2913, 1.071)),
        450: ((3135, 1.320), (3115, 1.334), (3357, 1.042)),
        500: ((3574, 1.238), (3459, 1.277), (3594, 1.043)),
    },
    "valley_filling": {
        300: ((1149, 1.325), (975, 1.390), (1696, 0.976)),
        350: ((1499, 1.243), (1331, 1.288), (1944, 0.984)),
        400: ((1909, 1.144), (1801, 1.174), (2073, 0.960)),
        450: ((2314, 1.049), (2206, 1.085), (2319, 0.967)),
        500: ((2546, 0.995), (2504, 1.015), (2526, 0.967)),
    },
}
SWEPT_GOAL_KW: dict[GoalKind, int] = {"peak_shaving": 500, "valley_filling": 300}
#: For lead times of 1 to 10 minutes.
LEAD_INCOMES = {
    "peak_shaving": (3179, 3410, 3481, 3564, 3608, 3594, 3631, 3627, 3610, 3617),
    "valley_filling": (1651, 1657, 1685, 1681, 1679, 1696, 1703, 1710, 1711, 1721),
}
LEAD_RATIOS = {
    "peak_shaving": (1.138, 1.092, 1.060, 1.053, 1.041, 1.043, 1.041, 1.044, 1.057, 1.056),
    "valley_filling": (0.971, 0.966, 0.971, 0.974, 0.973, 0.976, 0.978, 0.979, 0.982, 0.982),
}
#: By kind and arrival noise, in the order of `STRATEGIES`.
NOISES: dict[GoalKind, dict[float, tuple[Figures, ...]]] = {
    "peak_shaving": {
        0.0: TASKS["peak_shaving"][500],
        0.1: ((3533, 1.254), (3457, 1.273), (3635, 1.048)),
        0.2: ((3527, 1.246), (3504, 1.261), (3712, 1.034)),
    },
    "valley_filling": {
        0.0: TASKS["valley_filling"][300],
        0.1: ((1181, 1.315), (974, 1.400), (1699, 0.977)),
        0.2: ((1169, 1.322), (991, 1.383), (1703, 0.977)),
    },
}
