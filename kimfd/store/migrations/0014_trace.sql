-- What became of each mail, as far as A_2135 allows. Rows go one by one, so each stands alone.
CREATE TABLE trace (
    id             TEXT PRIMARY KEY,  -- begins with the time, which spares an index on that
    mail_id        TEXT NOT NULL,     -- empty for a refusal before DATA
    message_digest BIGINT,            -- of the Message-ID
    sender         TEXT NOT NULL,     -- lower case, or <>
    recipient      TEXT NOT NULL,     -- lower case, or empty for a refusal before RCPT
    kind           TEXT NOT NULL,
    detail         TEXT NOT NULL
);
CREATE INDEX trace_by_message ON trace (message_digest, id) WHERE message_digest IS NOT NULL;
CREATE INDEX trace_by_sender ON trace (sender, id);
CREATE INDEX trace_by_recipient ON trace (recipient, id);

ALTER TABLE mailbox ADD COLUMN message_digest BIGINT;
