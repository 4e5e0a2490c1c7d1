-- Lists what the dump holds. The scripts that follow read this list, and write records for render.awk.

CREATE TEMPORARY TABLE mysql.dumped (
  kind varchar(20),
  db varchar(64),
  name varchar(64),
  engine varchar(64),
  is_versioned bool,
  definer varchar(400),
  -- Triggers of one table fire in the order of their creation.
  position int DEFAULT 0,
  quoted_db text AS (CONCAT('`', REPLACE(db, '`', '``'), '`')),
  quoted text AS (CONCAT(quoted_db, '.`', REPLACE(name, '`', '``'), '`'))
) ENGINE = MyISAM COLLATE utf8mb4_bin;

INSERT INTO mysql.dumped (kind, db, name, engine, is_versioned)
SELECT IF(table_type = 'SEQUENCE', 'SEQUENCE', 'TABLE'), table_schema, table_name, engine,
  table_type = 'SYSTEM VERSIONED'
FROM information_schema.tables
WHERE table_type NOT IN ('VIEW', 'SYSTEM VIEW', 'TEMPORARY', 'TEMPORARY SEQUENCE')
  AND BINARY table_schema NOT IN ('information_schema', 'performance_schema');

INSERT INTO mysql.dumped (kind, db, name, definer)
SELECT 'VIEW', table_schema, table_name, definer FROM information_schema.views;

INSERT INTO mysql.dumped (kind, db, name, definer) SELECT type, db, name, definer FROM mysql.proc;

INSERT INTO mysql.dumped (kind, db, name, definer) SELECT 'EVENT', db, name, definer FROM mysql.event;

INSERT INTO mysql.dumped (kind, db, name, definer, position)
SELECT 'TRIGGER', trigger_schema, trigger_name, definer, action_order FROM information_schema.triggers;

DELETE FROM mysql.dumped WHERE @only_databases <> '' AND NOT FIND_IN_SET(HEX(db), @only_databases);

-- Every server creates these system objects for itself, in the form that its own version needs.
DELETE FROM mysql.dumped WHERE db IN ('mysql', 'sys') AND definer IN ('mariadb.sys@localhost', 'root@localhost');
DELETE FROM mysql.dumped WHERE db = 'mysql' AND kind = 'TABLE' AND name IN (
  'column_stats', 'event', 'general_log', 'gtid_slave_pos', 'help_category', 'help_keyword', 'help_relation',
  'help_topic', 'index_stats', 'innodb_index_stats', 'innodb_table_stats', 'plugin', 'proc', 'slow_log', 'table_stats',
  'transaction_registry');
DELETE FROM mysql.dumped WHERE db = 'sys' AND name = 'sys_config';

-- Only the rows of these system tables are dumped, and not their definitions.
UPDATE mysql.dumped SET kind = 'SYSTEM TABLE' WHERE db = 'mysql' AND kind = 'TABLE' AND name IN (
  'columns_priv', 'db', 'func', 'global_priv', 'procs_priv', 'proxies_priv', 'roles_mapping', 'servers', 'tables_priv',
  'time_zone', 'time_zone_leap_second', 'time_zone_name', 'time_zone_transition', 'time_zone_transition_type');

-- Only the definitions of these tables are dumped, since their rows are stored elsewhere.
UPDATE mysql.dumped SET kind = 'EXTERNAL TABLE' WHERE UPPER(engine) IN (
  'BLACKHOLE', 'CONNECT', 'FEDERATED', 'MRG_MYISAM', 'OQGRAPH', 'S3', 'SPHINX', 'SPIDER');

CREATE TEMPORARY TABLE mysql.definers ENGINE = MyISAM
SELECT HIGH_PRIORITY BINARY CONCAT(User, '@', Host) AS account FROM mysql.global_priv;
UPDATE mysql.dumped SET definer = CONCAT(definer, '@') WHERE definer NOT LIKE '%@%';

-- Routines are created before the accounts, and a definer that is not known as a role would be taken for a user.
SELECT DISTINCT 'statement', CONCAT("INSERT IGNORE INTO mysql.global_priv VALUES ('', ",
  QUOTE(LEFT(definer, CHAR_LENGTH(definer) - 1)), ', \'{"is_role":true}\'); FLUSH PRIVILEGES;')
FROM mysql.dumped WHERE definer LIKE '%@' AND BINARY definer IN (SELECT account FROM mysql.definers) ORDER BY 2;

SELECT 'plugin', plugin_name, CONCAT('INSTALL PLUGIN IF NOT EXISTS `', plugin_name, '` SONAME ', QUOTE(plugin_library))
FROM information_schema.plugins WHERE plugin_library IS NOT NULL AND plugin_status = 'ACTIVE' ORDER BY plugin_name;

SELECT 'database', CONCAT('`', REPLACE(schema_name, '`', '``'), '`'), default_collation_name, QUOTE(schema_comment)
FROM information_schema.schemata
WHERE BINARY schema_name NOT IN ('information_schema', 'performance_schema', 'mysql')
  AND (BINARY schema_name <> 'sys' OR EXISTS (SELECT 1 FROM mysql.dumped WHERE db = 'sys'))
  AND (@only_databases = '' OR FIND_IN_SET(HEX(schema_name), @only_databases))
ORDER BY BINARY schema_name;
