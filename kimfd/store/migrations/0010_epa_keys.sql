-- A record's key chain. The key material is encrypted for its actor, and opaque to us.
CREATE TABLE epa_keys (
    kvnr            TEXT NOT NULL REFERENCES epa_records (kvnr) ON DELETE CASCADE,
    actor_id        TEXT NOT NULL,  -- the owner's KVNR or a Telematik-ID
    valid_to        TEXT NOT NULL,  -- the last day, like 2030-12-31
    display_name    TEXT,
    type            TEXT NOT NULL,
    algorithm       TEXT NOT NULL,
    associated_data TEXT NOT NULL,
    ciphertext      BYTEA NOT NULL,
    PRIMARY KEY (kvnr, actor_id)
);
CREATE INDEX epa_keys_by_actor ON epa_keys (actor_id, kvnr, valid_to);
CREATE INDEX epa_keys_by_expiry ON epa_keys (valid_to);

-- The certificates with which the owner has been seen.
CREATE TABLE epa_cards (
    kvnr   TEXT NOT NULL REFERENCES epa_records (kvnr) ON DELETE CASCADE,
    serial TEXT NOT NULL,
    PRIMARY KEY (kvnr, serial)
);
