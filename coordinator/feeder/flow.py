"""The exact AC power flow of a radial feeder, for many slots at once, and its derivatives."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from coordinator.feeder.network import Complex, Feeder, Index
from drivers.series import Array

#: An excess this small is rounding: 0.00001 pu of voltage, or 0.01% of a line's rating.
TOLERANCE_PU = 1e-5
#: What an overload by a line's whole rating counts as, so that one number measures every limit.
OVERLOAD_PU = 0.1
_COLLAPSE_PU = 0.3
_SWEEPS = 100
_LINEAR_SWEEPS = 12


@dataclass(frozen=True, eq=False)
class Flow:
    """Arrays have a row per bus (or for the line that feeds it) and a column per slot."""

    feeder: Feeder
    drawn_kva: Complex
    phasor: Complex
    current: Complex  # in each line; row 0 is the feeder head
    solved: NDArray[np.bool_]  # False for a slot whose load is past voltage collapse

    @cached_property
    def voltage_pu(self) -> Array:
        return np.where(self.solved, np.abs(self.phasor), 0.0)

    @property
    def loading(self) -> Array:
        """Current over rating; 0 for a line without one."""
        return np.asarray(np.abs(self.current) / self.feeder.rating_kva[:, None])

    @property
    def line_loss_kw(self) -> Array:
        return np.asarray(self.feeder.impedance.real[:, None] * np.abs(self.current) ** 2)

    @property
    def loss_kw(self) -> Array:
        return np.asarray(self.line_loss_kw.sum(axis=0))

    @property
    def head_kw(self) -> Array:
        return np.asarray(self.feeder.slack_pu * self.current[0].real)

    @property
    def excess_pu(self) -> Array:
        """How far each limit is broken: a block of rows each for low voltage, high voltage and overload."""
        feeder = self.feeder
        blocks = np.stack(
            [
                feeder.v_min_pu - self.voltage_pu,
                self.voltage_pu - feeder.v_max_pu,
                OVERLOAD_PU * (self.loading - 1),
            ]
        )
        blocks[:, 0] = -1.0  # the slack bus's voltage is given, so its limits are not checked
        return blocks.reshape(3 * len(feeder.buses), -1)

    def slots(self, columns: Index) -> "Flow":
        parts = (self.drawn_kva, self.phasor, self.current)
        drawn_kva, phasor, current = (part[:, columns] for part in parts)
        return Flow(self.feeder, drawn_kva, phasor, current, self.solved[columns])

    def gradient(self, excess: Array, head: Array | float = 0.0, loss: Array | float = 0.0) -> Array:
        """The derivative, by the kW drawn at each bus, of a weighted sum of `excess_pu`, head kW and loss kW.

        It solves the adjoint of the power flow, so it costs the same however many buses have stations.
        """
        feeder = self.feeder
        low, high, overload = np.split(excess, 3)
        on_voltage = (high - low) * _direction(self.phasor).conj()
        on_current = (
            overload * OVERLOAD_PU / feeder.rating_kva[:, None] * _direction(self.current).conj()
            + 2 * loss * feeder.impedance.real[:, None] * self.current.conj()
        )
        direct = feeder.upstream(on_current) - feeder.drop(on_voltage) + head * feeder.slack_pu
        adjoint = direct
        for _ in range(self._sweeps):
            adjoint = direct + feeder.drop(self._sag * adjoint.conj() - _admittance(feeder) * adjoint)
        return np.asarray((adjoint / self.phasor.conj()).real)

    def change(self, more_kw: Array) -> tuple[Array, Array]:
        """The first-order change of `excess_pu` and of head kW when the buses draw more."""
        feeder = self.feeder
        direct = drawn = more_kw / self.phasor.conj()
        for _ in range(self._sweeps):
            drop = feeder.drop(drawn)
            drawn = direct + (self._sag * drop).conj() - _admittance(feeder) * drop
        current = feeder.downstream(drawn)
        sag_pu = (feeder.drop(drawn) * _direction(self.phasor).conj()).real
        loading = (current * _direction(self.current).conj()).real / feeder.rating_kva[:, None]
        return np.vstack([sag_pu, -sag_pu, OVERLOAD_PU * loading]), feeder.slack_pu * current[0].real

    @cached_property
    def _sag(self) -> Complex:
        """How a constant-power load's current answers its voltage."""
        return np.where(self.solved, self.drawn_kva / self.phasor**2, 0)

    @cached_property
    def _sweeps(self) -> int:
        """Each sweep shrinks a derivative's error by about the deepest voltage drop."""
        shrink = np.clip(np.abs(self.feeder.slack_pu / self.phasor - 1).max(initial=0), 1e-3, 0.9)
        return min(int(np.log(1e-6) / np.log(shrink)), _LINEAR_SWEEPS)


def _direction(values: Complex) -> Complex:
    return values / np.maximum(np.abs(values), 1e-12)


def _admittance(feeder: Feeder) -> Complex:
    return feeder.shunt_kva.conj()[:, None]


def power_flow(feeder: Feeder, load_scale: Array, station_kw: Array | None = None) -> Flow:
    """Solve by backward and forward sweeps. `station_kw` has a row per bus: see `Feeder.at_buses`."""
    drawn_kva = feeder.load_kva[:, None] * load_scale + (0 if station_kw is None else station_kw)
    phasor = np.full(drawn_kva.shape, complex(feeder.slack_pu))
    collapsed = np.zeros(drawn_kva.shape[1], dtype=bool)
    for _ in range(_SWEEPS):
        drawn = (drawn_kva / phasor).conj() + _admittance(feeder) * phasor
        before, phasor = phasor, feeder.slack_pu - feeder.drop(drawn)
        collapsed |= ~(np.abs(phasor - feeder.slack_pu) < feeder.slack_pu - _COLLAPSE_PU).all(axis=0)
        phasor[:, collapsed] = feeder.slack_pu
        moving = np.abs(phasor - before).max(axis=0) > 1e-10
        if not moving.any():
            break
    return Flow(feeder, drawn_kva, phasor, feeder.downstream(drawn), ~(collapsed | moving))
