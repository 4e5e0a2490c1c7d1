-- Makes the statements with which foreign.sh moves the databases in @databases, each under its purpose.

SET sql_log_bin = 0;
CREATE TEMPORARY TABLE mysql.imported (
  db varchar(64),
  staging varchar(64) AS (CONCAT('slapstack_import_', MD5(db))),
  kept varchar(64),
  quoted text AS (CONCAT('`', REPLACE(db, '`', '``'), '`')),
  quoted_kept text AS (CONCAT('`', REPLACE(kept, '`', '``'), '`'))
) ENGINE = MyISAM COLLATE utf8mb4_bin;
INSERT INTO mysql.imported (db)
SELECT CONVERT(UNHEX(hex) USING utf8mb4)
FROM JSON_TABLE(CONCAT('["', REPLACE(@databases, ',', '","'), '"]'), '$[*]' COLUMNS (hex text PATH '$')) AS listed;
UPDATE mysql.imported SET kept = CONCAT(LEFT(db, 44), '_before_', @now);

CREATE TEMPORARY TABLE mysql.objects (
  kind varchar(20),
  db varchar(64),
  name varchar(64),
  quoted_name text AS (CONCAT('`', REPLACE(name, '`', '``'), '`'))
) ENGINE = MyISAM COLLATE utf8mb4_bin;
INSERT INTO mysql.objects (kind, db, name)
SELECT IF(table_type = 'VIEW', 'VIEW', 'TABLE'), table_schema, table_name FROM information_schema.tables
WHERE table_type NOT LIKE 'TEMPORARY%';
INSERT INTO mysql.objects (kind, db, name) SELECT 'TRIGGER', trigger_schema, trigger_name FROM information_schema.triggers;
INSERT INTO mysql.objects (kind, db, name) SELECT type, db, name FROM mysql.proc;
INSERT INTO mysql.objects (kind, db, name) SELECT 'EVENT', db, name FROM mysql.event;

CREATE TEMPORARY TABLE mysql.statements (purpose varchar(20), statement longtext) ENGINE = MyISAM COLLATE utf8mb4_bin;

INSERT INTO mysql.statements
SELECT CASE kind WHEN 'TRIGGER' THEN 'drop triggers' WHEN 'VIEW' THEN 'drop views' ELSE 'drop programs' END,
  CONCAT(IF(kind LIKE 'PACKAGE%', 'SET sql_mode = ORACLE; ', ''), 'DROP ', kind, ' IF EXISTS ', quoted, '.', quoted_name, ';')
FROM mysql.objects JOIN mysql.imported USING (db) WHERE kind <> 'TABLE';

INSERT INTO mysql.statements
SELECT purpose, CONCAT('ALTER TABLE ', quoted, '.`', REPLACE(table_name, '`', '``'), '` ALTER `',
  REPLACE(column_name, '`', '``'), '` ', IF(purpose = 'set defaults', CONCAT('SET DEFAULT (', column_default, ');'), 'DROP DEFAULT;'))
FROM information_schema.columns JOIN mysql.imported ON db = BINARY table_schema
  JOIN (SELECT 'set defaults' AS purpose UNION SELECT 'drop defaults') AS purposes
WHERE column_default RLIKE '(nextval|lastval|setval)\\(`' AND column_default NOT LIKE '\'%';

INSERT INTO mysql.statements SELECT 'create staging', CONCAT('CREATE DATABASE ', staging, ';') FROM mysql.imported;

INSERT INTO mysql.statements
SELECT 'stage', CONCAT('RENAME TABLE ', GROUP_CONCAT(quoted, '.', quoted_name, ' TO ', staging, '.', quoted_name), ';')
FROM mysql.objects JOIN mysql.imported USING (db) WHERE kind = 'TABLE' HAVING COUNT(*) > 0;

INSERT INTO mysql.statements
SELECT 'drop staging', CONCAT('SET foreign_key_checks = 0; DROP DATABASE ', schema_name, ';')
FROM information_schema.schemata WHERE schema_name RLIKE '^slapstack_import_[0-9a-f]{32}$';

INSERT INTO mysql.statements
SELECT 'disconnect', CONCAT('KILL CONNECTION ', id, ';') FROM information_schema.processlist
WHERE command <> 'Daemon' AND user NOT RLIKE '^(slapstack(:.*|_backup)?|system user|event_scheduler)$';

INSERT INTO mysql.statements SELECT 'create databases', CONCAT('CREATE DATABASE IF NOT EXISTS ', quoted, ';') FROM mysql.imported;

INSERT INTO mysql.statements
SELECT DISTINCT purpose, CASE purpose
  WHEN 'create databases' THEN CONCAT('CREATE DATABASE IF NOT EXISTS ', quoted_kept, ';')
  ELSE CONCAT('The tables that ', db, ' had are kept in the database ', kept, '. Drop it when you no longer need it.') END
FROM mysql.objects JOIN mysql.imported USING (db)
  JOIN (SELECT 'create databases' AS purpose UNION SELECT 'kept') AS purposes
WHERE kind = 'TABLE';

INSERT INTO mysql.statements
SELECT 'swap', CONCAT('RENAME TABLE ', GROUP_CONCAT(
  IF(o.db = i.db, CONCAT(quoted, '.', quoted_name, ' TO ', quoted_kept), CONCAT(staging, '.', quoted_name, ' TO ', quoted)),
  '.', quoted_name ORDER BY o.db = i.db DESC), ';')
FROM mysql.objects AS o JOIN mysql.imported AS i ON o.db IN (i.db, i.staging) WHERE kind = 'TABLE' HAVING COUNT(*) > 0;
