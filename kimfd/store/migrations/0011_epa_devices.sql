-- Device ids and the values in links are kept as SHA-256 digests.
CREATE TABLE epa_devices (
    digest        TEXT PRIMARY KEY,
    kvnr          TEXT NOT NULL REFERENCES epa_records (kvnr) ON DELETE CASCADE,
    name          TEXT NOT NULL,
    created_at    BIGINT NOT NULL,
    used_at       BIGINT NOT NULL,
    locked        BIGINT NOT NULL DEFAULT 0,
    had_assertion BIGINT NOT NULL DEFAULT 0
);
CREATE INDEX epa_devices_by_record ON epa_devices (kvnr);
CREATE INDEX epa_devices_by_age ON epa_devices (created_at);
CREATE INDEX epa_devices_by_use ON epa_devices (used_at);

CREATE TABLE epa_activations (
    link_digest   TEXT PRIMARY KEY,
    kvnr          TEXT NOT NULL REFERENCES epa_records (kvnr) ON DELETE CASCADE,
    mailed_to     TEXT NOT NULL,
    device_digest TEXT NOT NULL,
    name          TEXT NOT NULL,
    started_at    BIGINT NOT NULL,
    expires_at    BIGINT NOT NULL
);
CREATE INDEX epa_activations_by_record ON epa_activations (kvnr);

-- They lead to the page where the owner manages devices.
CREATE TABLE epa_device_links (
    link_digest TEXT PRIMARY KEY,
    kvnr        TEXT NOT NULL REFERENCES epa_records (kvnr) ON DELETE CASCADE,
    mailed_to   TEXT NOT NULL,
    expires_at  BIGINT NOT NULL
);
CREATE INDEX epa_device_links_by_record ON epa_device_links (kvnr);

-- A mail that is done with loses recipient, body and due_at. The rest counts for the daily limit.
CREATE TABLE epa_mails (
    id         TEXT PRIMARY KEY,
    kvnr       TEXT NOT NULL REFERENCES epa_records (kvnr) ON DELETE CASCADE,
    subject    TEXT NOT NULL,
    queued_at  BIGINT NOT NULL,
    recipient  TEXT,
    body       TEXT,
    due_at     BIGINT,
    expires_at BIGINT,  -- of the link in it
    attempts   BIGINT NOT NULL DEFAULT 0
);
CREATE INDEX epa_mails_by_record ON epa_mails (kvnr, subject, queued_at);
CREATE INDEX epa_mails_by_time ON epa_mails (due_at) WHERE due_at IS NOT NULL;
