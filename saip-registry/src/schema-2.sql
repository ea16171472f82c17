-- An `owner` is the registered domain of the row's vendor.
ALTER TABLE reports ADD COLUMN owner TEXT NOT NULL DEFAULT '';
DROP INDEX reports_by_edge;
CREATE INDEX reports_by_edge ON reports (edge, owner, penalty IS 'revoke', ts);
ALTER TABLE outbox ADD COLUMN owner TEXT NOT NULL DEFAULT '';
CREATE INDEX outbox_by_domain ON outbox (domain);
CREATE INDEX outbox_by_owner ON outbox (owner, due);

-- Vendors' own signed requests to revoke. `key` has signed, and `size` is what it takes of a page of the feed.
CREATE TABLE requests (row INTEGER PRIMARY KEY, key BLOB NOT NULL, size INTEGER NOT NULL, envelope TEXT NOT NULL) STRICT;
ALTER TABLE revocations ADD COLUMN request INTEGER;
CREATE INDEX revocations_by_request ON revocations (request) WHERE request IS NOT NULL;

-- Revocations that a peer has passed on, and that the vendor's DNS has yet to bear out.
CREATE TABLE relayed (
    domain TEXT, peer TEXT, id TEXT, owner TEXT NOT NULL, request INTEGER, since INTEGER NOT NULL, due INTEGER NOT NULL,
    PRIMARY KEY (domain, peer, id)
) STRICT, WITHOUT ROWID;
CREATE INDEX relayed_by_owner ON relayed (owner, peer);
CREATE INDEX relayed_by_time ON relayed (due);
CREATE INDEX relayed_by_request ON relayed (request) WHERE request IS NOT NULL;
