-- Rankings and rings that are stored for SQL. They hold IDs rather than keys, so they outlast a load or a
-- rebuild. A refresh gives their ID columns the types that the graph's IDs then have.

-- A row for each kind that is stored, with its options, and the header of the version that it was
-- last brought up to date with.
CREATE TABLE {schema}._materialized (
    kind VARCHAR, top BIGINT, dislike_below DOUBLE, version BIGINT, stamp BIGINT
);

CREATE TABLE {schema}._recommendations (
    upper BIGINT, rank INTEGER, lower BIGINT, score DOUBLE, version BIGINT
);
CREATE TABLE {schema}._similar_upper (
    vertex BIGINT, rank INTEGER, other BIGINT, score DOUBLE, version BIGINT
);
CREATE TABLE {schema}._similar_lower AS FROM {schema}._similar_upper;

-- A checksum of each vertex's edges as they were when its ranking was computed.
CREATE TABLE {schema}._recommendations_checksums (vertex BIGINT, checksum BIGINT);
CREATE TABLE {schema}._similar_upper_checksums AS FROM {schema}._recommendations_checksums;
CREATE TABLE {schema}._similar_lower_checksums AS FROM {schema}._recommendations_checksums;

-- `has_appeared` says whether a ring has had the event `appeared`.
CREATE TABLE {schema}._rings (
    ring BIGINT, rank INTEGER, score DOUBLE, weak BOOLEAN, reason VARCHAR,
    accounts BIGINT, items BIGINT, edges BIGINT, mean_weight DOUBLE,
    first_time TIMESTAMP, last_time TIMESTAMP, version BIGINT, has_appeared BOOLEAN
);
CREATE TABLE {schema}._ring_members (ring BIGINT, side VARCHAR, vertex BIGINT);
CREATE TABLE {schema}._ring_events (
    id BIGINT, time TIMESTAMP, version BIGINT, ring BIGINT, event VARCHAR, accounts BIGINT
);
-- The highest ID that a ring has ever had.
CREATE TABLE {schema}._last_ring AS SELECT 0::BIGINT AS id;

-- A user may have put a table with one of these names in the graph's schema. It stays.
CREATE VIEW IF NOT EXISTS {schema}.recommendations AS FROM _recommendations;
CREATE VIEW IF NOT EXISTS {schema}.similar_upper AS FROM _similar_upper;
CREATE VIEW IF NOT EXISTS {schema}.similar_lower AS FROM _similar_lower;
CREATE VIEW IF NOT EXISTS {schema}.rings AS SELECT * EXCLUDE (has_appeared) FROM _rings;
CREATE VIEW IF NOT EXISTS {schema}.ring_members AS FROM _ring_members;
CREATE VIEW IF NOT EXISTS {schema}.ring_events AS FROM _ring_events;
