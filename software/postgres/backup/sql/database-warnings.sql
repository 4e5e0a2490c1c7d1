-- Lists what a database has and a dump cannot carry. Objects with an oid from 16384 on were made after initdb.
SELECT format('the index %s is invalid and is not kept. Rebuild it with REINDEX, or drop it.', indexrelid::regclass) AS text
FROM pg_index JOIN pg_class AS c ON c.oid = indexrelid
WHERE NOT indisvalid AND relkind = 'i' AND relpersistence <> 't'
  -- An index is also invalid while it is being built or dropped concurrently.
  AND NOT EXISTS (SELECT FROM pg_locks WHERE relation = indrelid AND mode = 'ShareUpdateExclusiveLock')
UNION ALL
SELECT format('the table %I.%I is not kept, since it lies in a schema of the system. Move it to another.', nspname, relname)
FROM pg_class AS c JOIN pg_namespace AS n ON n.oid = relnamespace
WHERE relkind = 'r' AND c.oid >= 16384 AND nspname IN ('pg_catalog', 'information_schema')
  AND NOT EXISTS (SELECT FROM pg_depend WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e')
UNION ALL
SELECT format('the table %s is not kept, since it was added to the extension %I. Take it out with ALTER EXTENSION.',
  objid::regclass, extname)
FROM pg_depend AS d JOIN pg_extension AS e ON e.oid = refobjid JOIN pg_class AS c ON c.oid = objid
WHERE classid = 'pg_class'::regclass AND deptype = 'e' AND relkind = 'r' AND objid <> ALL (coalesce(extconfig, '{}'))
  -- An extension's script makes a table and its row type, and adopts it, in one transaction.
  AND NOT d.xmin = (SELECT xmin FROM pg_depend WHERE classid = 'pg_type'::regclass AND objid = reltype AND deptype = 'i')
UNION ALL
SELECT format('the security label of the large object %s is not kept. Set it again after a restore.', objoid)
FROM pg_seclabel WHERE classoid = 'pg_largeobject'::regclass
