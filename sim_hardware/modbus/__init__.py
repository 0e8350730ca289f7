"""Simulated meters, inverters and batteries as SunSpec devices on Modbus TCP."""
