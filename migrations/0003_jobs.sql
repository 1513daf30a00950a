-- The inbox, and what jobs remember. Times are UTC.

-- Rows are taken in the order of their rowid, which is the order in which they were committed.
-- There are no constraints, so a bad row does not fail its writer: it is set aside later.
CREATE TABLE {schema}.inbox (
    op VARCHAR DEFAULT 'insert', upper VARCHAR, lower VARCHAR,
    weight DOUBLE DEFAULT 1, time TIMESTAMP
);
CREATE TABLE {schema}.inbox_rejected (
    op VARCHAR, upper VARCHAR, lower VARCHAR, weight DOUBLE, time TIMESTAMP,
    reason VARCHAR, rejected TIMESTAMP
);

-- The claims, or folders of spool files, that were applied and may not have been emptied yet.
CREATE TABLE {schema}._consumed (claim VARCHAR);

-- The spools that have been drained, so that their backlog can be shown.
CREATE TABLE {schema}._spools (folder VARCHAR);

CREATE TABLE {schema}._job_runs (
    id BIGINT, job VARCHAR, task VARCHAR, started TIMESTAMP, finished TIMESTAMP, outcome VARCHAR,
    inserted BIGINT, removed BIGINT, reweighted BIGINT, ignored BIGINT, rejected BIGINT,
    version BIGINT, note VARCHAR, error VARCHAR
);
CREATE VIEW {schema}.job_runs AS FROM _job_runs;

-- `vertex` is text whatever the side's type, which can change.
CREATE TABLE {schema}._events (
    id BIGINT, time TIMESTAMP, run BIGINT, version BIGINT,
    alpha BIGINT, beta BIGINT, side VARCHAR, vertex VARCHAR, event VARCHAR
);
CREATE VIEW {schema}.events AS FROM _events;
