-- A back office's queue as format 1 wrote it. Never regenerate this file.
BEGIN TRANSACTION;
CREATE TABLE messages (
        id INTEGER PRIMARY KEY, charger TEXT NOT NULL, queued REAL NOT NULL,
        version TEXT NOT NULL, action TEXT NOT NULL, payload TEXT NOT NULL, key TEXT NOT NULL,
        transaction_id TEXT, starts INTEGER NOT NULL, worth INTEGER NOT NULL,
        state TEXT NOT NULL DEFAULT 'waiting', attempts INTEGER NOT NULL DEFAULT 0, problem TEXT,
        reply TEXT, issued_id INTEGER, UNIQUE (charger, key));
INSERT INTO "messages" VALUES(1,'CP',1800014400.0,'1.6','StartTransaction','{}','d0b596f95f394efdb1d3bc0de896','1',1,2,'sent',0,NULL,'{"transactionId": 7001, "idTagInfo": {"status": "Accepted"}}',7001);
INSERT INTO "messages" VALUES(2,'CP',1800014401.0,'1.6','MeterValues','{"transactionId": 1, "meterValue": [{"sampledValue": [{"value": 5}]}]}','8e3a10a49b6f8cef4f35e2e35791','1',0,0,'refused',1,'it answered FormationViolation',NULL,NULL);
INSERT INTO "messages" VALUES(3,'CP',1800014402.0,'1.6','StopTransaction','{"transactionId": 1, "meterStop": 7000, "timestamp": "2027-01-15T12:00:00+00:00"}','509100e041bdaa36de7edb2e4989','1',0,2,'waiting',0,NULL,NULL,NULL);
CREATE TABLE tally (charger TEXT, state TEXT, n INTEGER NOT NULL, PRIMARY KEY (charger, state));
INSERT INTO "tally" VALUES('CP','waiting',1);
INSERT INTO "tally" VALUES('CP','sent',1);
INSERT INTO "tally" VALUES('CP','refused',1);
CREATE INDEX messages_in_order ON messages (charger, state);
CREATE INDEX messages_by_worth ON messages (charger, state = 'sent', worth);
CREATE INDEX starts ON messages (charger, transaction_id) WHERE starts;
CREATE TRIGGER added AFTER INSERT ON messages BEGIN INSERT INTO tally VALUES (new.charger, new.state, 1) ON CONFLICT DO UPDATE SET n = n + 1; END;
CREATE TRIGGER moved AFTER UPDATE OF state ON messages BEGIN UPDATE tally SET n = n - 1 WHERE charger = old.charger AND state = old.state; INSERT INTO tally VALUES (new.charger, new.state, 1) ON CONFLICT DO UPDATE SET n = n + 1; END;
CREATE TRIGGER removed AFTER DELETE ON messages BEGIN UPDATE tally SET n = n - 1 WHERE charger = old.charger AND state = old.state; END;
COMMIT;
PRAGMA user_version = 1;
