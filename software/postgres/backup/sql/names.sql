-- Lists the objects that a user can rename while the tables are locked. The version shows a name that was changed back.
SELECT oid, 'schema' AS kind, nspname::text AS name, xmin AS version FROM pg_namespace WHERE nspname !~ '^pg_'
UNION ALL
SELECT oid, 'enum label', enumlabel, xmin FROM pg_enum
UNION ALL
SELECT t.oid, 'type', format('%I.%I', nspname, typname), NULL
FROM pg_type AS t JOIN pg_namespace AS n ON n.oid = typnamespace LEFT JOIN pg_class AS c ON c.oid = typrelid
WHERE nspname !~ '^pg_' AND typarray <> 0 AND coalesce(relkind, 'c') = 'c'
UNION ALL
SELECT p.oid, 'routine', format('%I.%I', nspname, proname), NULL
FROM pg_proc AS p JOIN pg_namespace AS n ON n.oid = pronamespace
WHERE nspname !~ '^pg_'
