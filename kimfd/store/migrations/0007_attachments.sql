-- An attachment outlives its uploader's account, since its recipients may be elsewhere.
CREATE TABLE attachments (
    link_digest TEXT PRIMARY KEY,  -- of the id in the link, which only the mail holds
    blob_id     TEXT NOT NULL,     -- also the id of its share of the quota
    account_id  TEXT REFERENCES accounts (id) ON DELETE SET NULL,
    expires_at  BIGINT NOT NULL
);
CREATE INDEX attachments_by_expiry ON attachments (expires_at);
CREATE INDEX attachments_by_account ON attachments (account_id);

CREATE TABLE attachment_readers (
    link_digest TEXT NOT NULL REFERENCES attachments (link_digest) ON DELETE CASCADE,
    address_key TEXT NOT NULL,
    PRIMARY KEY (link_digest, address_key)
);
