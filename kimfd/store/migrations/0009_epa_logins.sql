-- Challenges with which a card has logged in. Those that were only asked for are not stored.
CREATE TABLE epa_spent_challenges (
    challenge  TEXT PRIMARY KEY,
    expires_at BIGINT NOT NULL
);
CREATE INDEX epa_spent_challenges_by_expiry ON epa_spent_challenges (expires_at);

-- A_17395: the tokens that can still be renewed.
CREATE TABLE epa_renewable_tokens (
    assertion_id TEXT PRIMARY KEY,
    expires_at   BIGINT NOT NULL
);
CREATE INDEX epa_renewable_tokens_by_expiry ON epa_renewable_tokens (expires_at);

CREATE TABLE epa_audit (
    id          TEXT PRIMARY KEY,
    kvnr        TEXT NOT NULL REFERENCES epa_records (kvnr) ON DELETE CASCADE,
    component   TEXT NOT NULL,  -- authn or authz
    code        TEXT NOT NULL,  -- like PHR-110
    happened_at BIGINT NOT NULL,
    outcome     BIGINT NOT NULL,
    user_id     TEXT NOT NULL,
    user_name   TEXT,
    object_id   TEXT,
    object_name TEXT,
    device_name TEXT
);
CREATE INDEX epa_audit_by_record ON epa_audit (kvnr, component, happened_at);
CREATE INDEX epa_audit_by_age ON epa_audit (happened_at);
