-- Frees the name of a database. A database that holds anything is kept under another name, since loading into it would
-- double its rows, and dropping it would lose what is newer than the backup.
SELECT EXISTS (SELECT FROM pg_database WHERE datname = {{text}}) AS slapstack_exists \gset
\if :slapstack_exists
ALTER DATABASE {{name}} ALLOW_CONNECTIONS true IS_TEMPLATE false;
{{enter}}SELECT NOT EXISTS (SELECT FROM pg_depend WHERE objid >= 16384 UNION ALL SELECT FROM pg_largeobject_metadata)
  AS slapstack_is_empty, format('%s_before_%s', left({{text}}, 10), oid) AS slapstack_old_name
  FROM pg_database WHERE datname = {{text}} \gset
{{leave}}\if :slapstack_is_empty
DROP DATABASE {{name}} WITH (FORCE);
\else
ALTER DATABASE {{name}} ALLOW_CONNECTIONS false;
SELECT count(pg_terminate_backend(pid)) FROM pg_stat_activity WHERE datname = {{text}};
-- If the renaming fails, the database must open again before the load stops.
\set ON_ERROR_STOP off
ALTER DATABASE {{name}} RENAME TO :"slapstack_old_name";
\if :ERROR
ALTER DATABASE {{name}} ALLOW_CONNECTIONS true;
\else
ALTER DATABASE :"slapstack_old_name" ALLOW_CONNECTIONS true;
\warn The database that was here is kept as :"slapstack_old_name". Drop it when you no longer need it.
\endif
\set ON_ERROR_STOP on
\endif
\endif
