-- The processes that work on this store. What one holds is free once its row is gone.
CREATE TABLE processes (
    id    TEXT PRIMARY KEY,
    beats BIGINT NOT NULL,
    lease BIGINT NOT NULL  -- seconds
);

-- Periodic jobs that only one process does.
CREATE TABLE chores (
    title   TEXT PRIMARY KEY,
    held_by TEXT NOT NULL
);

ALTER TABLE queue ADD COLUMN held_by TEXT;
CREATE INDEX queue_claims ON queue (held_by) WHERE claimed_at IS NOT NULL;

ALTER TABLE quota_shares ADD COLUMN held_by TEXT;
