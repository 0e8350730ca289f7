-- A ledger as format 1 wrote it. Never regenerate this file.
BEGIN TRANSACTION;
CREATE TABLE quarters (
        start REAL PRIMARY KEY, import_kw REAL NOT NULL, cars_kw REAL NOT NULL, load_kw REAL, pv_kw REAL);
INSERT INTO "quarters" VALUES(1772409600.0,10.0,7.0,3.0,NULL);
CREATE TABLE sessions (
        id INTEGER PRIMARY KEY, charger TEXT NOT NULL, transaction_id TEXT NOT NULL,
        start_key TEXT, stop_key TEXT, started REAL NOT NULL, ended REAL, orphan INTEGER NOT NULL,
        data TEXT NOT NULL);
INSERT INTO "sessions" VALUES(36720001,'CP1','36720001','eb30ade029168ff952c9f11285f9c243','80ba7c877ed8cc24bf1cb5a53a738235',1772409600.0,1772413200.0,0,'{"id": 36720001, "charger": "CP1", "connector": 1, "transaction": "36720001", "started": 1772409600.0, "received": 1772409600.0, "tag": "TAG", "authorized": true, "start_key": "eb30ade029168ff952c9f11285f9c243", "stop_key": "80ba7c877ed8cc24bf1cb5a53a738235", "ended": 1772413200.0, "end_reason": "Local", "inferred": false, "orphan": false, "energy_kwh": 7.0, "discharged_kwh": 0.0, "cost": 0.0, "costed_kwh": 7.0, "start_kwh": 0.5, "stop_kwh": 7.5, "baselines_kwh": [0.5], "register_restarted": false, "reservation": null, "stated_kwh": null, "departure": null, "certain": false, "charge_now": false, "paused": false, "discharge_floor": null, "soc": null, "capacity_kwh": null, "discharge_kw": 0.0, "max_kw": 0.0, "satisfied": false, "claim": null}');
INSERT INTO "sessions" VALUES(36720002,'CP1','36720002','fa64b22e63636c4a62420990ff6cca9e',NULL,1772413600.0,NULL,0,'{"id": 36720002, "charger": "CP1", "connector": 1, "transaction": "36720002", "started": 1772413600.0, "received": 1772413600.0, "tag": "TAG", "authorized": true, "start_key": "fa64b22e63636c4a62420990ff6cca9e", "stop_key": null, "ended": null, "end_reason": "", "inferred": false, "orphan": false, "energy_kwh": 1.5, "discharged_kwh": 0.0, "cost": 0.0, "costed_kwh": 0.0, "start_kwh": 7.5, "stop_kwh": null, "baselines_kwh": [7.5], "register_restarted": false, "reservation": null, "stated_kwh": null, "departure": null, "certain": false, "charge_now": false, "paused": false, "discharge_floor": null, "soc": null, "capacity_kwh": null, "discharge_kw": 0.0, "max_kw": 0.0, "satisfied": false, "claim": null}');
CREATE TABLE state (key TEXT PRIMARY KEY, value TEXT NOT NULL);
INSERT INTO "state" VALUES('default:CP1','6');
CREATE INDEX sessions_by_transaction ON sessions (charger, transaction_id);
CREATE INDEX sessions_by_start_key ON sessions (start_key);
CREATE INDEX sessions_by_stop_key ON sessions (stop_key);
CREATE INDEX sessions_by_end ON sessions (ended);
CREATE INDEX sessions_by_start ON sessions (started);
COMMIT;
PRAGMA user_version = 1;
