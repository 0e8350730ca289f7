"""Demand response: tasks from the grid, their delivery and settlement, and the recruiting of drivers."""
