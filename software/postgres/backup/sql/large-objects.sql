-- Lists the large objects whose owner, comment or privileges differ from what lo_create gives them.
SELECT oid, lomowner::regrole AS owner, comment, {{privileges}} AS privileges
FROM pg_largeobject_metadata, obj_description(oid, 'pg_largeobject') AS comment, LATERAL (SELECT lomacl AS acl) AS rights
WHERE lomowner <> 'postgres'::regrole OR acl IS NOT NULL OR comment IS NOT NULL
ORDER BY oid
