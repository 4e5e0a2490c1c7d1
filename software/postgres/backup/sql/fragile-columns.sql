-- Lists the tables with a generated column that calls a user's function, which may have changed or may read other
-- tables. Computing such a column again could give other values, so its stored values are dumped.
SELECT attrelid::regclass AS name,
  string_agg(quote_ident(attname), ', ' ORDER BY attnum) AS columns,
  array_agg(attname ORDER BY attnum) FILTER (WHERE attgenerated = 's')::text AS generated
FROM pg_attribute JOIN pg_class AS c ON c.oid = attrelid
WHERE relkind = 'r' AND relpersistence <> 't' AND attnum > 0 AND NOT attisdropped AND attgenerated <> 'v'
  AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e')
  AND attrelid IN (
    SELECT adrelid FROM pg_attrdef JOIN pg_attribute ON attrelid = adrelid AND attnum = adnum AND attgenerated = 's',
      regexp_matches(adbin, ':(?:op)?funcid (\d+)', 'g') AS call
    WHERE call[1]::oid >= 16384
      AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_proc'::regclass AND objid = call[1]::oid AND deptype = 'e'))
GROUP BY attrelid
ORDER BY attrelid::regclass::text
