"""The choices on the command line. Importing this is cheap."""

from enum import StrEnum


class Strategy(StrEnum):
    UNCONTROLLED = "uncontrolled"
    EQUAL = "equal"
    EARLIEST_DEADLINE = "earliest-deadline"
    LEAST_LAXITY = "least-laxity"
    PLANNER = "planner"
    HINDSIGHT = "hindsight"


class Inputs(StrEnum):
    TRUE = "true"
    STATED = "stated"
    NONE = "none"
