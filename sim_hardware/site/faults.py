"""What can be made to go wrong. docs/simulator.md describes each name."""

from enum import StrEnum, auto


class Quirk(StrEnum):
    """A charger's misbehaviour."""

    # Connection and start-up
    OFFLINE = auto()
    FAULTED = auto()
    NO_SUBPROTOCOL = auto()
    NO_UPGRADE_HEADER = auto()
    ODD_URL = auto()
    NO_ID_IN_URL = auto()
    BINARY_PASSWORD = auto()
    WRONG_VERSION = auto()
    ALTERNATES_VERSION = auto()
    SILENT_RECONNECT = auto()
    DROPS_ON_EARLY_CALL = auto()
    FORGETS_ON_REBOOT = auto()
    BOOT_BURST = auto()
    NO_PONG = auto()
    HALF_DEAD = auto()
    LEAVES_OLD_SOCKET = auto()
    REBOOTS_ON_MEASURANDS = auto()
    REBOOTS_ON_AVAILABILITY = auto()
    # Frames
    BROKEN_JSON = auto()
    LONG_STRINGS = auto()
    WRONG_TYPES = auto()
    UNKNOWN_ENUMS = auto()
    LOCAL_TIMESTAMPS = auto()
    SHORT_OFFSETS = auto()
    CLOCK_UNSET = auto()
    ODD_CAPABILITIES = auto()
    # Meter values
    KILO_UNITS = auto()
    NO_UNITS = auto()
    KWH_AS_WH = auto()
    PER_PHASE_ONLY = auto()
    LOOSE_PHASE_LABELS = auto()
    READINGS_ON_CONNECTOR_ZERO = auto()
    READINGS_WITHOUT_TRANSACTION = auto()
    SESSION_REGISTER = auto()
    SLOW_METERING = auto()
    NO_METERING = auto()
    ENERGY_ONLY = auto()
    LABELS_BY_GRID_PHASE = auto()
    # Transactions
    REPEATS_TRANSACTIONS = auto()
    UNKNOWN_STOP_ID = auto()
    STALE_TRANSACTION_ID = auto()
    NEVER_STOPS = auto()
    STUCK_FINISHING = auto()
    NO_AUTO_START = auto()
    # Smart charging
    AMPS_ONLY = auto()
    WATTS_ONLY = auto()
    REJECTS_TOP_STACK_LEVEL = auto()
    CLEARS_BY_ID_ONLY = auto()
    ABSOLUTE_ONLY = auto()
    RELATIVE_ONLY = auto()
    NO_RELATIVE_MAXIMUM = auto()
    RELATIVE_FROM_RECEIPT = auto()
    DEFAULT_MISSES_RUNNING = auto()
    NEEDS_TRANSACTION_ID = auto()
    IGNORES_STATION_MAXIMUM = auto()
    IGNORES_LIMITS = auto()
    MISLEADING_READBACK = auto()
    LEFTOVER_PROFILE = auto()
    RESUMES_AT_FULL = auto()
    ZERO_ENDS_SESSION = auto()
    CAR_FALLS_ASLEEP = auto()
    IGNORES_NUMBER_PHASES = auto()
    WATTS_OVER_THREE_PHASES = auto()
    LOSES_LIMITS_IN_POWER_CUT = auto()
    REJECTS_DECIMALS = auto()
    SMALL_PROFILE_STORE = auto()
    # OCPP 2.x
    LATE_EVENTS = auto()
    SPARSE_EVENTS = auto()
    UNIT_MULTIPLIERS = auto()
    STATION_STATUS = auto()
    AVAILABLE_WITH_CABLE = auto()
    INCOMPLETE_REPORTS = auto()


class Fault(StrEnum):
    """A Modbus device's misbehaviour."""

    DEAD = auto()
    FROZEN = auto()
    REVERSED = auto()
    IGNORES_WRITES = auto()
    NO_REVERT_TIMER = auto()
    ASLEEP = auto()
