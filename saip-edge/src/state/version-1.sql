-- A state database of format version 1. Every release must open it.
PRAGMA user_version = 1;
CREATE TABLE rules (
    id INTEGER PRIMARY KEY, vendor TEXT NOT NULL, type TEXT NOT NULL, instance TEXT NOT NULL,
    action TEXT NOT NULL, expires_ms INTEGER
) STRICT;
CREATE TABLE network_rules (network TEXT, action TEXT, expires_ms INTEGER, PRIMARY KEY (network, action)) STRICT;
CREATE TABLE first_use_keys (subject TEXT PRIMARY KEY, key BLOB NOT NULL) STRICT;
INSERT INTO rules VALUES
    (1, 'acme.example', '*', '*', '{"action":"throttle","rate":"60/min","burst":5,"per":"instance"}', NULL),
    (2, 'acme.example', '', 'agent-7', '{"action":"degrade","class":0}', 1744200000000),
    (3, 'acme.example', 'crawler', 'x', '{"action":"revoke"}', NULL);
INSERT INTO first_use_keys VALUES ('backup-001', x'1111111111111111111111111111111111111111111111111111111111111111');
INSERT INTO network_rules VALUES ('192.0.2.0/24', 'block', 1744200000000), ('2001:db8::/32', 'allow', NULL);
