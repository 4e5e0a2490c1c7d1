-- Writes the sequences and tables of the kinds in @kinds: each one's definition, its rows, and its count and checksum.
-- Error 1205 is a wait for a lock that ran out, and export.sh then starts again.

DELIMITER ;;
FOR t IN (
  SELECT * FROM mysql.dumped WHERE FIND_IN_SET(kind, @kinds) ORDER BY FIND_IN_SET(kind, @kinds), db, name
) DO BEGIN
  DECLARE names, literals, checksums, computed_checksums, computed_names, source longtext CHARSET utf8mb4;
  DECLARE has_history bool;
  DECLARE EXIT HANDLER FOR 1205 RESIGNAL;
  DECLARE EXIT HANDLER FOR SQLEXCEPTION BEGIN
    GET DIAGNOSTICS CONDITION 1 @reason = MESSAGE_TEXT;
    SELECT 'error', CONCAT('The table ', t.quoted, ' cannot be read (', @reason, '). Repair it or drop it.');
  END;

  -- Within a transaction, the catalog skips a table that another session has locked. So this session locks it first.
  IF t.kind <> 'EXTERNAL TABLE' THEN
    EXECUTE IMMEDIATE CONCAT('SELECT HIGH_PRIORITY COUNT(*) INTO @rows FROM ', t.quoted, ' WHERE FALSE');
  END IF;
  DELETE FROM mysql.dumped_columns;
  INSERT INTO mysql.dumped_columns (position, name, type, charset, role, may_differ, is_numbered)
  SELECT ordinal_position, column_name, data_type, character_set_name,
    CASE WHEN generation_expression IN ('ROW START', 'ROW END') THEN LOWER(generation_expression)
      WHEN extra LIKE 'VIRTUAL%' THEN 'virtual' WHEN extra LIKE 'STORED%' THEN 'generated' ELSE 'plain' END,
    extra LIKE 'STORED%' AND generation_expression NOT IN ('ROW START', 'ROW END')
      OR data_type IN ('float', 'double') AND numeric_scale IS NOT NULL AND numeric_precision > 15,
    data_type IN ('enum', 'set') AND column_type LIKE '%?%'
  FROM information_schema.columns WHERE table_schema = t.db AND table_name = t.name;

  -- The catalog does not list the period's columns unless the table names them.
  IF t.is_versioned AND NOT EXISTS (SELECT 1 FROM mysql.dumped_columns WHERE role = 'row end') THEN
    INSERT INTO mysql.dumped_columns (position, name, type, role)
    VALUES (10001, 'row_start', 'timestamp', 'row start'), (10002, 'row_end', 'timestamp', 'row end');
  END IF;
  DELETE FROM mysql.dumped_columns
  WHERE role = 'virtual' OR role IN ('row start', 'row end') AND NOT (@loads_history AND type = 'timestamp');

  IF t.kind <> 'SYSTEM TABLE' THEN
    SELECT 'definition', t.kind, t.quoted, t.quoted_db;
    EXECUTE IMMEDIATE CONCAT('SHOW CREATE ', IF(t.kind = 'SEQUENCE', 'SEQUENCE ', 'TABLE '), t.quoted);
  END IF;

  SELECT GROUP_CONCAT(IF(role = 'generated', NULL, quoted) ORDER BY position),
    GROUP_CONCAT(IF(role = 'generated', NULL, literal) ORDER BY position SEPARATOR ", ',', "),
    GROUP_CONCAT(IF(may_differ, NULL, checksum) ORDER BY position),
    GROUP_CONCAT(IF(may_differ, checksum, NULL) ORDER BY position),
    GROUP_CONCAT(IF(may_differ, quoted, NULL) ORDER BY position SEPARATOR ' or '),
    MAX(role = 'row end')
  INTO names, literals, checksums, computed_checksums, computed_names, has_history FROM mysql.dumped_columns;

  IF t.is_versioned AND has_history IS NOT TRUE THEN
    SELECT 'warning', CONCAT('Only the current rows of ', t.quoted, ' are in the backup, and not its history. ',
      'To keep that, version it by timestamps, on MariaDB 10.11 or later.');
  END IF;

  -- With no index to choose, rows come in the same order each time.
  SET source = CONCAT(t.quoted, IF(has_history, ' FOR SYSTEM_TIME ALL', ''), ' USE INDEX ()');
  IF t.quoted = '`mysql`.`global_priv`' THEN
    SET source = CONCAT(source, " WHERE (User, Host) NOT IN (('slapstack', 'localhost'), ('slapstack_backup', '%'))",
      " AND User NOT LIKE 'slapstack:%'");
  END IF;

  IF t.kind <> 'EXTERNAL TABLE' THEN
    SELECT 'rows', t.kind, t.quoted, IFNULL(names, ''), t.engine;
    -- A writer that waits for a locked table would otherwise go first, and so hold up the dump that it waits for.
    EXECUTE IMMEDIATE CONCAT("SELECT HIGH_PRIORITY CONCAT('(', ", IFNULL(literals, "''"), ", ')') FROM ", source);
  END IF;

  -- The checksum query reads the table again, so it also finds a fault in the rows that were written above.
  IF t.kind = 'TABLE' THEN
    SET @totals = CONCAT('COUNT(*), ',
      "IFNULL(SUM(CRC32(CONCAT_WS(',', ", IFNULL(checksums, '0'), '))), 0), ',
      IFNULL(CONCAT("IFNULL(SUM(CRC32(CONCAT_WS(',', ", computed_checksums, '))), 0)'), '0'));
    EXECUTE IMMEDIATE CONCAT('SELECT HIGH_PRIORITY ', @totals, ' INTO @rows, @checksum, @computed FROM ', source);
    SELECT 'check', t.quoted, @totals, source, @rows, @checksum, @computed, IFNULL(computed_names, '');
  END IF;
END; END FOR;;
DELIMITER ;
