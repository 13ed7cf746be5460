ALTER TABLE accounts ADD COLUMN kim_version TEXT NOT NULL DEFAULT '1.5';
ALTER TABLE accounts ADD COLUMN unlisted BIGINT NOT NULL DEFAULT 0;  -- noVzdMailEntry
-- NULL takes the default of the configuration.
ALTER TABLE accounts ADD COLUMN days_to_live BIGINT;
ALTER TABLE accounts ADD COLUMN max_mail_size BIGINT;
ALTER TABLE accounts ADD COLUMN quota BIGINT;
CREATE INDEX accounts_by_card ON accounts (telematik_id);

-- Only the newest counts.
CREATE TABLE one_time_passwords (
    account_id TEXT PRIMARY KEY REFERENCES accounts (id) ON DELETE CASCADE,
    digest     TEXT NOT NULL,
    expires_at BIGINT NOT NULL
);

-- The directory may differ from the store in what this entry says about this address.
CREATE TABLE directory_intents (
    address_key  TEXT NOT NULL,
    telematik_id TEXT NOT NULL,
    noted_at     BIGINT NOT NULL,
    PRIMARY KEY (address_key, telematik_id)
);

-- The shares of an account's quota that are stored or reserved.
CREATE TABLE quota_shares (
    id         TEXT PRIMARY KEY,
    account_id TEXT NOT NULL REFERENCES accounts (id) ON DELETE CASCADE,
    size       BIGINT NOT NULL,
    pending    BIGINT NOT NULL  -- 1 while the upload runs
);
CREATE INDEX quota_shares_pending ON quota_shares (id) WHERE pending = 1;
CREATE INDEX quota_shares_by_account ON quota_shares (account_id, size);
