-- The columns of the locale differ between versions, so they are read as JSON. A limit of -2 marks a database whose
-- DROP was interrupted.
SELECT d.oid, datname AS name, datdba::regrole AS owner, shobj_description(d.oid, 'pg_database') AS comment,
  pg_encoding_to_char(encoding) AS encoding, datcollate AS collate, datctype AS ctype,
  fields ->> 'datlocprovider' AS provider, coalesce(fields ->> 'datlocale', fields ->> 'daticulocale') AS locale,
  fields ->> 'daticurules' AS rules,
  datallowconn AS is_open, datistemplate AS is_template, datconnlimit AS connection_limit,
  {{privileges}} AS privileges,
  coalesce(
    (SELECT substring(setting FROM '=(.*)') FROM pg_db_role_setting, unnest(setconfig) AS setting
      WHERE setdatabase IN (0, d.oid) AND setrole IN (0, datdba) AND setting LIKE 'search\_path=_%'
      ORDER BY setdatabase DESC, setrole DESC LIMIT 1),
    (SELECT setting FROM pg_file_settings WHERE name = 'search_path' AND setting <> '' ORDER BY seqno DESC LIMIT 1),
    'public'
  ) AS search_path
FROM pg_database AS d, to_jsonb(d) AS fields, LATERAL (SELECT datacl AS acl) AS rights
WHERE datname <> 'template0' AND datconnlimit <> -2
ORDER BY datname <> 'postgres', datname
