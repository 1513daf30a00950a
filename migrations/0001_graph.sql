-- The graph and its index. {schema} is the graph's quoted catalog and schema.
-- Views name their tables bare, so they still work when the file is renamed or attached.
-- There are no primary keys, which would make loads slow and files large.

CREATE SCHEMA {schema};

CREATE TABLE {schema}._bicore_migrations (format INTEGER, name VARCHAR, applied TIMESTAMP);

-- `version` counts committed changes. `stamp` is drawn anew with each, so arrays in memory can
-- tell a version that was rolled back from another that took its number. A writer first
-- raises `claims`, so that a second one conflicts before it has done any work.
CREATE TABLE {schema}._header AS SELECT 0::BIGINT AS version, 0::BIGINT AS stamp, 0::BIGINT AS claims;

-- A load gives keys by falling core number and writes rows in the order of the key, so a query
-- at a deep level reads only the first row groups. `id` turns VARCHAR when a side has text IDs.
-- Each list is as long as the core number: entry τ is the vertex's offset at level τ.
CREATE TABLE {schema}._upper (
    key INTEGER, id BIGINT, core_number INTEGER, alpha_offsets INTEGER[], beta_offsets INTEGER[]
);
CREATE TABLE {schema}._lower AS FROM {schema}._upper;

CREATE TABLE {schema}._edges (upper INTEGER, lower INTEGER, weight DOUBLE, time TIMESTAMP);

CREATE VIEW {schema}.edges AS
SELECT u.id AS upper, l.id AS lower, e.weight, e.time
FROM _edges e JOIN _upper u ON u.key = e.upper JOIN _lower l ON l.key = e.lower;

CREATE VIEW {schema}.vertices AS
SELECT 'upper' AS side, id AS vertex, core_number, alpha_offsets, beta_offsets FROM _upper
UNION ALL
SELECT 'lower', id, core_number, alpha_offsets, beta_offsets FROM _lower;

CREATE VIEW {schema}.i_delta AS
WITH level_edges AS NOT MATERIALIZED (
    SELECT u.id AS upper, l.id AS lower, e.weight, least(u.core_number, l.core_number) AS depth,
        unnest(range(1, depth + 1))::INTEGER AS level,
        unnest(u.alpha_offsets[:depth]) AS upper_alpha, unnest(u.beta_offsets[:depth]) AS upper_beta,
        unnest(l.alpha_offsets[:depth]) AS lower_alpha, unnest(l.beta_offsets[:depth]) AS lower_beta
    FROM _edges e JOIN _upper u ON u.key = e.upper JOIN _lower l ON l.key = e.lower
)
SELECT 'alpha' AS part, level, 'upper' AS side, upper AS vertex, lower AS neighbor, weight,
    lower_alpha AS neighbor_offset
FROM level_edges
UNION ALL
SELECT 'alpha', level, 'lower', lower, upper, weight, upper_alpha FROM level_edges
UNION ALL
SELECT 'beta', level, 'upper', upper, lower, weight, lower_beta FROM level_edges
WHERE lower_beta > level
UNION ALL
SELECT 'beta', level, 'lower', lower, upper, weight, upper_beta FROM level_edges
WHERE upper_beta > level;
