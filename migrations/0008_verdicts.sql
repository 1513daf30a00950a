-- Verdicts on stored rings, and the members of rings that have ended. `_rings` and `_ring_members`
-- now hold only what the views show, and are made from the tables below. Those have IDs as text,
-- since they outlast loads that change the IDs' type.

-- The rings that the last refresh found, whether dismissed or not.
CREATE TABLE {schema}._listed_rings AS SELECT *, false AS is_dismissed FROM {schema}._rings;

-- The last members of each ring that is listed, has appeared or has a verdict.
CREATE TABLE {schema}._known_members AS
SELECT ring, side, vertex::VARCHAR AS vertex FROM {schema}._ring_members;

-- A row for each account that a ring had when it was dismissed.
CREATE TABLE {schema}._verdicts (ring BIGINT, time TIMESTAMP, vertex VARCHAR);

-- A user may have put a table with this name in the graph's schema. It stays.
CREATE VIEW IF NOT EXISTS {schema}.dismissed_rings AS
SELECT ring, max(time) AS time FROM _verdicts ANTI JOIN _rings USING (ring) GROUP BY ring;
