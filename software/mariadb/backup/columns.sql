-- Says how a value of each type is dumped. tables.sql fills this table with the columns of one table at a time.

CREATE TEMPORARY TABLE mysql.dumped_columns (
  position int,
  name varchar(64),
  type varchar(64),
  charset varchar(64),
  role enum('plain', 'generated', 'virtual', 'row start', 'row end'),
  -- The server computes or rounds such a column again as it is loaded, and may come to another value.
  may_differ bool DEFAULT FALSE,
  -- Most collations treat all emoji as equal, so a choice that holds one can be identified only by its number.
  is_numbered bool DEFAULT FALSE,
  quoted text AS (CONCAT('`', REPLACE(name, '`', '``'), '`')),

  -- This is the expression that reads the value. The server prints only six digits of a FLOAT, but all digits of a
  -- DOUBLE. Adding 0 turns -0, which no literal gives back, into 0.
  value text AS (CASE
    WHEN type IN ('float', 'double') THEN CONCAT('CAST(', quoted, ' AS DOUBLE) + 0')
    WHEN type = 'bit' THEN CONCAT('CAST(', quoted, ' AS UNSIGNED)')
    WHEN type IN ('uuid', 'inet4', 'inet6') THEN CONCAT('CAST(', quoted, ' AS CHAR)')
    WHEN role = 'row end' THEN CONCAT('NULLIF(CAST(', quoted, ' AS CHAR), @current_row_end)')
    ELSE quoted END),

  -- These expressions write the value as a literal.
  as_text text AS (CONCAT('QUOTE(CAST(CONVERT(', value, ' USING utf8mb4) AS BINARY))')),
  as_hex text AS (CONCAT("CONCAT('x''', HEX(", value, "), '''')")),
  as_any text AS (CASE
    WHEN is_numbered THEN CONCAT('CAST(', value, ' AS UNSIGNED)')
    WHEN type RLIKE '^((tiny|small|medium|big)?int|decimal|year|bit)$' THEN value
    WHEN type RLIKE '^(float|double|date|time|datetime|timestamp|uuid|inet4|inet6)$'
      THEN CONCAT("CONCAT('''', ", value, ", '''')")
    WHEN charset LIKE 'utf8%' THEN as_text
    -- Some encodings have codes that Unicode lacks, or two codes for one character.
    WHEN charset <> 'binary' THEN CONCAT(
      'IF(BINARY CONVERT(CONVERT(', value, ' USING utf8mb4) USING ', charset, ') = BINARY ', value, ', ',
      as_text, ', ', as_hex, ')')
    ELSE as_hex END),
  -- An ENUM holds 0 in place of a value that was none of its choices.
  literal text AS (CONCAT(
    'IF(', value, ' <=> NULL, ', IF(role = 'row end', "'@current_row_end'", "'NULL'"), ', ',
    IF(type = 'enum', CONCAT('IF(', value, " + 0 = 0, '0', ", as_any, ')'), as_any), ')')),

  checksum text AS (CONCAT('IFNULL(CRC32(', value, '), -1)'))
) ENGINE = MyISAM COLLATE utf8mb4_bin;
