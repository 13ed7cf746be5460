CREATE TABLE epa_records (
    kvnr                 TEXT PRIMARY KEY,
    state                TEXT NOT NULL,  -- REGISTERED, ACTIVATED or DISMISSED
    notification_address TEXT NOT NULL,
    created_at           BIGINT NOT NULL
);
