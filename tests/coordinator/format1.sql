-- A coordinator's database as format 1 wrote it. Never regenerate this file.
BEGIN TRANSACTION;
CREATE TABLE quarters (
        station TEXT NOT NULL, start REAL NOT NULL, day_ahead_kwh REAL, day_ahead_price REAL,
        agreed_kwh REAL, price REAL, last_kwh REAL, last_price REAL, metered_kwh REAL,
        PRIMARY KEY (station, start)) WITHOUT ROWID;
INSERT INTO "quarters" VALUES('A',1800014400.0,4.0,0.125,5.0,0.25,5.0,0.25,6.0);
CREATE TABLE state (key TEXT PRIMARY KEY, value TEXT NOT NULL);
INSERT INTO "state" VALUES('holding:A','{"serial": 3, "acknowledged": 3, "reported": 3, "leases": [{"serial": 3, "edges": [1800014400.0, 1800015300.0], "import_kw": [30.0], "export_kw": [5.0]}], "default_kw": [10.0, 5.0]}');
INSERT INTO "state" VALUES('feed:price','{"edges": [1800014400.0, 1800015300.0, 1800016200.0], "values": [0.25, null]}');
INSERT INTO "state" VALUES('tasks','[{"order": {"version": 1, "id": "cap", "kind": "cap", "start": null, "end": "2027-01-15T13:00:00Z", "goal_kw": null, "import_kw": null, "baseline_kw": null, "tolerance": null, "subsidy_per_kwh": null, "penalty_per_kwh": null, "import_limit_kw": 12.0, "export_limit_kw": null}, "start": 1800014400.0, "parts": {"A": {"version": 1, "id": "cap", "kind": "cap", "start": null, "end": "2027-01-15T13:00:00Z", "goal_kw": null, "import_kw": null, "baseline_kw": null, "tolerance": null, "subsidy_per_kwh": null, "penalty_per_kwh": null, "import_limit_kw": 12.0, "export_limit_kw": null}}, "reports": {"A": {"version": 1, "id": "cap", "state": "running", "detail": "", "kind": null, "source": null, "start": null, "end": null, "goal_kw": null, "baseline_kw": null, "baseline_from": null, "import_limit_kw": null, "export_limit_kw": null, "feasible": null, "deliverable_kw": null, "planned_import_kw": null, "settlement": null}}, "cancelled": false}]');
COMMIT;
PRAGMA user_version = 1;
