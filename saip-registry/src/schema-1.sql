-- Ids are stored with their vendor's domain. Times are in Unix seconds.
CREATE TABLE vendors (domain TEXT PRIMARY KEY, key BLOB NOT NULL, webhook TEXT, wanted_name TEXT) STRICT, WITHOUT ROWID;
CREATE TABLE names (short TEXT PRIMARY KEY, domain TEXT NOT NULL) STRICT, WITHOUT ROWID;
CREATE TABLE instances (id TEXT PRIMARY KEY, keys TEXT NOT NULL, hardware BLOB) STRICT, WITHOUT ROWID;
CREATE TABLE revocations (id TEXT PRIMARY KEY) STRICT, WITHOUT ROWID;
CREATE TABLE feed (place INTEGER PRIMARY KEY, event TEXT NOT NULL UNIQUE) STRICT;
CREATE TABLE quotas (kind TEXT, owner TEXT, used INTEGER NOT NULL, PRIMARY KEY (kind, owner)) STRICT, WITHOUT ROWID;
CREATE TABLE nonces (key BLOB, nonce BLOB, lapses INTEGER NOT NULL, PRIMARY KEY (key, nonce)) STRICT, WITHOUT ROWID;
CREATE INDEX nonces_by_time ON nonces (lapses);

CREATE TABLE verifiers (domain TEXT, key BLOB, PRIMARY KEY (domain, key)) STRICT, WITHOUT ROWID;
CREATE TABLE seeds (
    id TEXT, verifier BLOB, seed BLOB NOT NULL, start INTEGER NOT NULL, is_ed25519 INTEGER NOT NULL,
    domain TEXT NOT NULL, master BLOB NOT NULL, PRIMARY KEY (id, verifier)
) STRICT, WITHOUT ROWID;
CREATE INDEX seeds_by_verifier ON seeds (domain, verifier);
CREATE TABLE renegotiations (id TEXT NOT NULL, ts INTEGER NOT NULL) STRICT;
CREATE INDEX renegotiations_by_id ON renegotiations (id);

CREATE TABLE edges (key BLOB PRIMARY KEY) STRICT, WITHOUT ROWID;
CREATE TABLE reports (
    id TEXT, edge BLOB, finding TEXT, domain TEXT NOT NULL, penalty TEXT, count INTEGER NOT NULL, ts INTEGER NOT NULL,
    PRIMARY KEY (id, edge, finding)
) STRICT, WITHOUT ROWID;
CREATE INDEX reports_by_domain ON reports (domain, ts);
CREATE INDEX reports_by_edge ON reports (edge);
CREATE TABLE outbox (
    row INTEGER PRIMARY KEY, domain TEXT NOT NULL, body TEXT NOT NULL, tries INTEGER NOT NULL, due INTEGER NOT NULL
) STRICT;
CREATE INDEX outbox_by_time ON outbox (due);

CREATE TABLE log (place INTEGER PRIMARY KEY, entry TEXT NOT NULL) STRICT;
CREATE TABLE votes (voter BLOB, change TEXT, vote TEXT NOT NULL, ts INTEGER NOT NULL, PRIMARY KEY (voter, change)) STRICT;
CREATE TABLE peers (
    key BLOB PRIMARY KEY, place INTEGER NOT NULL DEFAULT 0, checkpoint TEXT, fault TEXT, down_since INTEGER
) STRICT;
CREATE TABLE availability (
    key BLOB, hour INTEGER, seconds INTEGER NOT NULL, seconds_up INTEGER NOT NULL, PRIMARY KEY (key, hour)
) STRICT, WITHOUT ROWID;
