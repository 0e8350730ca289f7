"""A radial feeder: its network, its AC power flow, and what it can give to stations."""

from coordinator.feeder.flow import Flow, power_flow
from coordinator.feeder.ieee33 import ieee33
from coordinator.feeder.network import Feeder, build_feeder, load_feeder

__all__ = ["Feeder", "Flow", "build_feeder", "ieee33", "load_feeder", "power_flow"]
