-- With the earlier versions' files before it, a state database of format version 4. Every release must open it.
PRAGMA user_version = 4;
CREATE TABLE fleet_rows (name TEXT PRIMARY KEY, value TEXT NOT NULL) STRICT, WITHOUT ROWID;
ALTER TABLE fleet ADD COLUMN place INTEGER NOT NULL DEFAULT 0;
ALTER TABLE fleet ADD COLUMN mark TEXT NOT NULL DEFAULT '';
UPDATE fleet SET place = 7, mark = '1744200001.5.7';
INSERT INTO fleet_rows VALUES
    ('rule allow 192.0.2.7/32', '{"version":1744200000001,"keep_until_ms":1744804800001}'),
    ('rule revoke acme.example crawler x', '{"version":1744200000000,"keep_until_ms":null,"action":"revoke","expires_ms":null}');
