"""The command line: wires the controller, the coordinator and the simulator together."""
