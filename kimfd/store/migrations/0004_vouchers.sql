-- A voucher lets one account be registered.
CREATE TABLE vouchers (
    reference_key TEXT PRIMARY KEY,  -- lower case
    reference_id  TEXT NOT NULL,     -- as issued
    password_hash TEXT NOT NULL,
    telematik_id  TEXT,              -- if set, for this card only
    address       TEXT,              -- if set, for this address only
    note          TEXT,
    created_at    BIGINT NOT NULL,
    expires_at    BIGINT,
    used_at       BIGINT,
    revoked_at    BIGINT
);
