-- A_21384: the certificates that client modules were given, so that one can be revoked until it
-- expires, even after its account is gone. Their private keys are kept nowhere.
CREATE TABLE certificates (
    serial      TEXT NOT NULL,   -- lower-case hex without leading zeros
    issuer      TEXT NOT NULL,   -- RFC 4514
    account_id  TEXT REFERENCES accounts (id) ON DELETE SET NULL,
    certificate BYTEA NOT NULL,  -- DER
    issued_at   BIGINT NOT NULL,
    expires_at  BIGINT NOT NULL,
    revoked_at  BIGINT,
    PRIMARY KEY (serial, issuer)
);
CREATE INDEX certificates_by_account ON certificates (account_id, issued_at);
CREATE INDEX certificates_by_expiry ON certificates (expires_at);
