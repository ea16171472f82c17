-- With the earlier versions' files before it, a state database of format version 5. Every release must open it.
CREATE TABLE fleet_leads (name TEXT PRIMARY KEY, value TEXT NOT NULL) STRICT, WITHOUT ROWID;
CREATE TABLE fleet_members (name TEXT PRIMARY KEY, value TEXT NOT NULL) STRICT, WITHOUT ROWID;
INSERT INTO fleet_leads VALUES ('acme.example 00ff', '{"seconds":21,"from":1744200020,"until":1744201800}');
INSERT INTO fleet_members VALUES
    ('node 00ff', '{"seen":1744200000000002,"restored_after":1744200000000001,"until":1744200900}');
PRAGMA user_version = 5;
