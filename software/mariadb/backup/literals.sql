-- SHOW CREATE TABLE writes the choices of an ENUM or a SET, and the default of a short string, in utf8mb3. An emoji
-- becomes "?" there. This script finds the bytes of each literal that may have changed, by storing the literal in a
-- copy of its column.

DELIMITER ;;
FOR c IN (
  SELECT * FROM (
    SELECT CONCAT('`', REPLACE(table_schema, '`', '``'), '`.`', REPLACE(table_name, '`', '``'), '`') AS quoted_table,
      CONCAT('`', REPLACE(column_name, '`', '``'), '`') AS quoted, data_type AS type,
      IF(data_type IN ('enum', 'set'), column_type, '') AS choices,
      IF(column_default LIKE "'%", column_default, '') AS default_literal,
      IF(character_set_name RLIKE '^(utf|latin1)', '[?]', '[?]|[^ -~]') AS suspect
    FROM information_schema.columns
    WHERE data_type IN ('enum', 'set', 'char', 'varchar', 'binary', 'varbinary')
      AND table_schema NOT IN ('information_schema', 'performance_schema')
  ) AS strings
  WHERE CONCAT(choices, default_literal) RLIKE suspect
    AND BINARY quoted_table IN (SELECT BINARY quoted FROM mysql.dumped WHERE kind = 'TABLE')
) DO BEGIN
  DECLARE choices, default_literal longtext DEFAULT '';
  DECLARE number bigint unsigned DEFAULT 1;

  EXECUTE IMMEDIATE CONCAT('CREATE OR REPLACE TEMPORARY TABLE mysql.probe ENGINE = MyISAM ',
    'SELECT HIGH_PRIORITY ', c.quoted, ' AS value FROM ', c.quoted_table, ' LIMIT 0');
  INSERT INTO mysql.probe () VALUES ();
  IF c.default_literal <> '' THEN
    SELECT CONCAT("x'", HEX(value), "'") INTO default_literal FROM mysql.probe;
  END IF;

  -- The choices of an ENUM are numbered, and those of a SET are bits. A number past the last is stored as 0.
  WHILE c.choices <> '' AND number <> 0 DO
    UPDATE mysql.probe SET value = number;
    SELECT IF(value + 0 = 0, choices, CONCAT(choices, ",x'", HEX(value), "'")),
      IF(value + 0 = 0, 0, IF(c.type = 'set', number << 1, number + 1))
    INTO choices, number FROM mysql.probe;
  END WHILE;

  SELECT 'literals', c.quoted_table, c.quoted, SUBSTR(choices, 2), default_literal;
END; END FOR;;
DELIMITER ;
