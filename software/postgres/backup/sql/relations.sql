-- Lists the relations that a dump must lock. Those that a migration holds come first, and then those that were made or
-- rewritten last, which are the likeliest to change again. An extension makes the rows of its own tables, so those
-- tables are not counted.
SELECT c.oid, format('%I.%I', nspname, relname) AS name, relkind AS kind, relfilenode AS file,
  relispopulated AND NOT EXISTS (
    SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e'
  ) AS is_counted,
  -- The hash of an enum differs between servers, so a load may put such rows into other partitions.
  CASE WHEN relispartition AND pg_partition_root(c.oid) IN (
    SELECT pg_partition_root(partrelid) FROM pg_partitioned_table WHERE partstrat = 'h'
  ) THEN pg_partition_root(c.oid)::text END AS hashed_root,
  (SELECT quote_ident(attname) FROM pg_attribute
    WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped AND attgenerated = ''
    ORDER BY attlen < 0, attlen LIMIT 1) AS narrowest_column
FROM pg_class AS c JOIN pg_namespace AS n ON n.oid = relnamespace
WHERE relkind IN ('r', 'p', 'v', 'm', 'S', 'f') AND nspname !~ '^pg_' AND nspname <> 'information_schema'
ORDER BY c.oid IN (
  SELECT relation FROM pg_locks JOIN pg_database AS d ON d.oid = database
  WHERE mode = 'AccessExclusiveLock' AND relation IS NOT NULL AND datname = current_database()
) DESC, greatest(c.oid, relfilenode) DESC
