CREATE TABLE absences (
    account_id TEXT PRIMARY KEY REFERENCES accounts (id) ON DELETE CASCADE,
    active     BIGINT NOT NULL,
    starts_at  BIGINT,
    ends_at    BIGINT,
    message    TEXT
);

-- Who has had the current notice, so that they do not get it again too soon.
CREATE TABLE absence_replies (
    account_id  TEXT NOT NULL REFERENCES accounts (id) ON DELETE CASCADE,
    address_key TEXT NOT NULL,
    replied_at  BIGINT NOT NULL,
    PRIMARY KEY (account_id, address_key)
);
CREATE INDEX absence_replies_by_age ON absence_replies (replied_at);

CREATE INDEX accounts_deregistered ON accounts (deregistered_at) WHERE deregistered_at IS NOT NULL;

-- Random keys of this store, made on first use.
CREATE TABLE secrets (
    purpose TEXT PRIMARY KEY,
    secret  BYTEA NOT NULL
);

-- A_20978: addresses that were given up, by keyed hash alone.
CREATE TABLE retired_addresses (
    address_digest TEXT PRIMARY KEY,
    owner_digest   TEXT  -- of the address together with its Telematik-ID, if it had one
);
