"""The tables of `ledger.sqlite`."""

#: Never edit a released entry.
MIGRATIONS = (
    """
    CREATE TABLE sessions (
        id INTEGER PRIMARY KEY, charger TEXT NOT NULL, transaction_id TEXT NOT NULL,
        start_key TEXT, stop_key TEXT, started REAL NOT NULL, ended REAL, orphan INTEGER NOT NULL,
        data TEXT NOT NULL);
    CREATE INDEX sessions_by_transaction ON sessions (charger, transaction_id);
    CREATE INDEX sessions_by_start_key ON sessions (start_key);
    CREATE INDEX sessions_by_stop_key ON sessions (stop_key);
    CREATE INDEX sessions_by_end ON sessions (ended);
    CREATE INDEX sessions_by_start ON sessions (started);
    CREATE TABLE quarters (
        start REAL PRIMARY KEY, import_kw REAL NOT NULL, cars_kw REAL NOT NULL, load_kw REAL, pv_kw REAL);
    CREATE TABLE state (key TEXT PRIMARY KEY, value TEXT NOT NULL);
    """,
)
TABLES = ("sessions", "quarters", "state")
