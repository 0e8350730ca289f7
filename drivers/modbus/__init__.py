"""Meters, inverters and batteries over Modbus."""
