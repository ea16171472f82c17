-- With version-1.sql before it, a state database of format version 2. Every release must open it.
PRAGMA user_version = 2;
CREATE TABLE instances (name TEXT PRIMARY KEY, value TEXT NOT NULL) STRICT, WITHOUT ROWID;
CREATE TABLE scores (name TEXT PRIMARY KEY, value TEXT NOT NULL) STRICT, WITHOUT ROWID;
CREATE TABLE fleet (id INTEGER PRIMARY KEY, epoch TEXT NOT NULL) STRICT;
INSERT INTO fleet VALUES (1, '1744200000.5');
INSERT INTO instances VALUES ('acme.example crawler x', '{"next":8,"retries":1,"has_used_ed25519":true}');
INSERT INTO scores VALUES ('acme.example . crawler-x', '{
    "subject": ["acme.example", "crawler", "x"],
    "points": [
        {"violation": "scope-exceeded", "path": 18446744073709551615, "found": 1744199990, "reported": 1744199991},
        {"violation": "rate-exceeded", "path": null, "found": 1744200000, "reported": null}
    ],
    "clean_since": 1744200000
}');
CREATE TABLE registry_places (key BLOB PRIMARY KEY, place INTEGER NOT NULL) STRICT;
CREATE TABLE registry_names (short TEXT PRIMARY KEY, domain TEXT NOT NULL) STRICT;
INSERT INTO registry_places VALUES (zeroblob(32), 7);
INSERT INTO registry_names VALUES ('acme', 'acme.example');
