-- Returns the statements that create each large object and fill it, 128 kB at a time.
SELECT CASE WHEN start < 0 THEN format('SELECT pg_catalog.lo_create(%s);', oid)
  ELSE format('SELECT pg_catalog.lo_put(%s, %s, %L);', oid, start, lo_get(oid, start, 131072)) END
FROM (
  SELECT oid, -1 AS start FROM pg_largeobject_metadata
  UNION
  SELECT loid, pageno::bigint * current_setting('block_size')::int / 4 / 131072 * 131072 FROM pg_largeobject
  ORDER BY 1, 2
) AS parts
