-- No command stores a given value in a generated column. So for one transaction the catalog marks the column as
-- ordinary.
UPDATE pg_catalog.pg_attribute SET attgenerated = {{kind}}
  WHERE attrelid = {{table}}::pg_catalog.regclass AND attname = ANY ({{generated}}::pg_catalog.name[]);
