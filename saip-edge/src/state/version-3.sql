-- With version-1.sql and version-2.sql before it, a state database of format version 3. Every release must open it.
PRAGMA user_version = 3;
CREATE TABLE selector_rules (id INTEGER PRIMARY KEY, selector TEXT NOT NULL, action TEXT NOT NULL, expires_ms INTEGER) STRICT;
INSERT INTO selector_rules VALUES
    (1, 'crawler:gptbot', '{"action":"throttle","rate":"60/min","burst":60,"per":"subject"}', 1744200000000),
    (2, 'purpose:ai-training', '{"action":"block","mode":"observe"}', NULL),
    (3, 'user-agent:some%20bot', '{"action":"block"}', NULL),
    (4, 'asn:64496', '{"action":"allow","unlimited":true}', NULL),
    (5, '192.0.2.0/24', '{"action":"throttle","rate":"1/s","burst":1,"per":"instance"}', NULL);
