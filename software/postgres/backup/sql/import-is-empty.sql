-- Objects that users make have ids from 16384 on.
SELECT NOT EXISTS (SELECT FROM pg_depend WHERE objid >= 16384 UNION ALL SELECT FROM pg_largeobject_metadata)
