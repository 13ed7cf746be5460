-- A_14249: the environment of the TI whose data this store holds. There is at most one row.
CREATE TABLE environment (
    id   BIGINT PRIMARY KEY CHECK (id = 1),
    name TEXT NOT NULL  -- PU or RU/TU
);
