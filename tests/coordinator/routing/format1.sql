-- A routing database as format 1 wrote it. Never regenerate this file.
BEGIN TRANSACTION;
CREATE TABLE entries (
    reservation TEXT PRIMARY KEY, home TEXT NOT NULL, host TEXT NOT NULL,
    energy_wh INTEGER NOT NULL, paid INTEGER NOT NULL, share INTEGER NOT NULL, ended REAL NOT NULL);
INSERT INTO "entries" VALUES('r0','','peer',10000,5000000,1000000,1800014340.0);
CREATE TABLE reservations (id TEXT PRIMARY KEY, handed_over INTEGER NOT NULL, data TEXT NOT NULL);
INSERT INTO "reservations" VALUES('r1',0,'{"id": "r1", "client": "taxis", "station": "A", "visit": {"id": "r1", "vehicle": {"capacity_kwh": 60, "soc": 0.2, "target_soc": 0.8, "max_dc_kw": null, "max_ac_kw": null, "taper_soc": 0.8, "kwh_per_km": 0.18, "reserve_soc": 0.05}, "arrival": 1800014400.0, "latest_start": 1800015300.0, "not_before": 0.0, "firm": true, "due": false, "started": true, "delivered_kwh": 8, "surcharged_kwh": 2}, "slot": ["CP1/1", 1800014400.0, 1800016560.0, 60.0], "prices": {"per_kwh": 0.5, "surcharge_per_kwh": 0.25}, "tag": "CARD", "promised": 1800014400.0, "expires": 1800014520.0, "state": "charging", "reason": null, "closed_at": null, "connector": "CP1/1", "replaces": null, "alternative": null, "starts": 0, "stop": false}');
INSERT INTO "reservations" VALUES('h1',1,'{"id": "h1", "client": "taxis", "peer": "peer", "made_at": 1800014400.0, "state": "held"}');
CREATE INDEX entries_by_operators ON entries (home, host);
COMMIT;
PRAGMA user_version = 1;
