CREATE TABLE queued_mails (
    id         TEXT PRIMARY KEY,
    blob_id    TEXT NOT NULL,
    sender     TEXT NOT NULL,  -- empty for <>
    ret        TEXT,
    envid      TEXT,
    eight_bit  BIGINT NOT NULL,
    arrived_at BIGINT NOT NULL,
    headers    BYTEA NOT NULL  -- for reports
);

-- One entry for each mail and foreign domain.
CREATE TABLE queue (
    id             TEXT PRIMARY KEY,
    mail_id        TEXT NOT NULL REFERENCES queued_mails (id),
    domain         TEXT NOT NULL,
    due_at         BIGINT NOT NULL,
    attempts       BIGINT NOT NULL DEFAULT 0,
    delay_reported BIGINT NOT NULL DEFAULT 0,
    claimed_at     BIGINT  -- set while it is being handed over
);
CREATE INDEX queue_by_mail ON queue (mail_id);
CREATE INDEX queue_by_time ON queue (due_at) WHERE claimed_at IS NULL;
CREATE INDEX queue_by_domain ON queue (domain, due_at, id) WHERE claimed_at IS NULL;

-- The recipients that are neither handed over nor reported as failed, with their latest setback.
CREATE TABLE queue_recipients (
    queue_id    TEXT NOT NULL REFERENCES queue (id),
    address     TEXT NOT NULL,
    position    BIGINT NOT NULL,
    notify      BIGINT,  -- 1 success, 2 failure, 4 delay
    orcpt       TEXT,
    status      TEXT,
    diagnostic  TEXT,
    remote_host TEXT,
    PRIMARY KEY (queue_id, address)
);
