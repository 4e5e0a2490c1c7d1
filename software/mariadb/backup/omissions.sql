-- Names what the server has and a dump cannot carry.

SELECT 'warning', CONCAT('The rows of ', quoted, ' are not in the backup, since its engine ', engine,
  ' keeps them outside the server. Back them up where they are.')
FROM mysql.dumped WHERE kind = 'EXTERNAL TABLE' AND UPPER(engine) NOT IN ('BLACKHOLE', 'MRG_MYISAM') ORDER BY db, name;

SELECT 'warning', CONCAT('The MEMORY table ', quoted, ' is empty after a restart, and so in a clone and after a takeover. ',
  'Make it InnoDB if its rows matter.')
FROM mysql.dumped WHERE engine = 'MEMORY' ORDER BY db, name;

-- The file holds a line for each setting as the server started. A value may be a secret, so only names are shown.
SET @at_start = CONCAT('\n', IFNULL(LOAD_FILE(CONCAT(@@datadir, '../settings')), ''));
SELECT 'warning', CONCAT('What SET GLOBAL gave to ', GROUP_CONCAT(LOWER(variable_name) ORDER BY variable_name SEPARATOR ', '),
  ' is not in the backup. Set it again after a restart or a takeover, or set it in each session.')
FROM information_schema.system_variables
WHERE read_only = 'NO' AND variable_name NOT RLIKE '^(GTID|RPL_SEMI_SYNC)_'
  AND NOT LOCATE(BINARY CONCAT('\n', variable_name, '\t', MD5(IFNULL(global_value, ''))), @at_start)
  -- The settings of a plugin that was installed later are not in the file.
  AND (LOCATE(BINARY CONCAT('\n', variable_name, '\t'), @at_start) OR global_value_origin = 'SQL')
HAVING COUNT(*) > 0;
