-- Times are seconds since 1970, UTC.

CREATE TABLE accounts (
    id              TEXT PRIMARY KEY,
    address_key     TEXT NOT NULL UNIQUE,  -- lower case
    address         TEXT NOT NULL,         -- as registered
    password_hash   TEXT NOT NULL,
    telematik_id    TEXT,
    created_at      BIGINT NOT NULL,
    deregistered_at BIGINT
);

CREATE TABLE lockouts (
    name_digest  TEXT PRIMARY KEY,  -- of the user name as typed, known or not
    failures     BIGINT NOT NULL,
    locked_until BIGINT NOT NULL
);
CREATE INDEX lockouts_by_age ON lockouts (locked_until);

CREATE TABLE blobs (
    id      TEXT PRIMARY KEY,
    size    BIGINT NOT NULL,
    digest  TEXT NOT NULL,    -- algorithm:hex
    holders BIGINT NOT NULL,  -- at 0 the blob is garbage
    content BYTEA             -- NULL when the blob is a file
);
CREATE INDEX blobs_garbage ON blobs (id) WHERE holders = 0;

-- blob_id is no foreign key: `holders` does that job without an index on each referring table.
CREATE TABLE mailbox (
    id          TEXT PRIMARY KEY,  -- the UIDL, sorts by arrival
    account_id  TEXT NOT NULL REFERENCES accounts (id),
    blob_id     TEXT NOT NULL,
    sender      TEXT NOT NULL,     -- empty for <>
    received_at BIGINT NOT NULL,
    expires_at  BIGINT NOT NULL
);
CREATE INDEX mailbox_by_account ON mailbox (account_id, id);
CREATE INDEX mailbox_by_expiry ON mailbox (expires_at);
