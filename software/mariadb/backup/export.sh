# This file exports the server's data. It does not use mariadb-dump, which rounds a FLOAT, obeys global settings such as
# sql_select_limit, stops at a broken view, and lets nothing else count rows in its snapshot.

LOCK_TIMEOUT_SECONDS=300
# A schema change that has already begun may hold its table while it waits for the export. The server cannot see that
# deadlock, which spans the export's sessions. So the sessions wait only briefly once changes are blocked, and then give
# way.
BRIEF_WAITS='SET lock_wait_timeout = 2;'

# Runs a command while a session of its own holds the locks that a statement takes.
while_holding() {
  local pipe requests answers
  pipe=$(mktemp --dry-run --tmpdir="$work")
  mkfifo "$pipe"
  exec {requests}> >(client --unbuffered >"$pipe") {answers}<"$pipe"
  printf '%s\n%s; SELECT 1;\n' "$(<"$BACKUP/session.sql")" "$1" >&"$requests"
  read -r -u "$answers" || fail 'The export did not get its locks. End the statement or the LOCK TABLES that holds it up.'
  "${@:2}"
  echo 'SELECT 1;' >&"$requests"
  read -r -u "$answers" || fail 'The export lost its locks, so its dump may not be consistent. Run it again.'
  exec {requests}>&- {answers}<&-
}

# InnoDB has snapshots, and BLOCK_DDL stops the writers of every other engine but Aria, which also holds the grants.
aria_tables() {
  cat <(echo "$BRIEF_WAITS") - <<'SQL' | sql --raw
SELECT GROUP_CONCAT('`', REPLACE(table_schema, '`', '``'), '`.`', REPLACE(table_name, '`', '``'), '` READ')
FROM information_schema.tables
WHERE engine = 'Aria' AND table_type IN ('BASE TABLE', 'SYSTEM VERSIONED')
  AND NOT (BINARY table_schema = 'mysql' AND table_name RLIKE '^(event|proc|.*_stats)$');
SQL
}

# Runs a script for the objects of some kinds.
for_kinds() {
  echo "SET @kinds = '$2';"
  cat "$BACKUP/$1"
}

# Lists what is to be dumped. With a parameter, that is only the databases whose names in hexadecimal it lists.
catalog_script() {
  cat "$BACKUP/header.sql"
  echo "$BRIEF_WAITS"
  echo 'SET sql_log_bin = 0, sql_mode = 0, character_set_results = binary, query_cache_type = OFF, @loads_history = FALSE;'
  echo '/*M!101100 SET @loads_history = TRUE */;'
  echo "SET @only_databases = '${1-}';"
  cat "$BACKUP"/{catalog,columns,literals}.sql
}

# Routines come before the grants, since dropping a routine revokes the grants on it. Views come after the grants, since
# creating a view checks the definers of what it uses. Events come last, since they may start to run.
dump_script() {
  catalog_script
  cat "$BACKUP/omissions.sql"
  echo 'START TRANSACTION WITH CONSISTENT SNAPSHOT;'
  for_kinds tables.sql 'SEQUENCE,TABLE'
  echo 'COMMIT;'
  for_kinds objects.sql 'FUNCTION,PROCEDURE,PACKAGE,PACKAGE BODY'
  for_kinds tables.sql 'SYSTEM TABLE'
  echo "SELECT 'statement', 'FLUSH PRIVILEGES;';"
  for_kinds tables.sql 'EXTERNAL TABLE'
  for_kinds objects.sql VIEW
  echo "SELECT 'end of views';"
  for_kinds objects.sql 'TRIGGER,EVENT'
  echo "SELECT 'end';"
}

# A session copies the global limit on the length of a value when it connects, and cannot change its own limit.
with_long_values() {
  local limit
  limit=$(sql <<<'SELECT @@global.max_allowed_packet')
  if ((limit < 1 << 30)); then
    echo "SET GLOBAL max_allowed_packet = 1 << 30;"
    echo 'connect;'
    echo "SET GLOBAL max_allowed_packet = $limit;"
  fi
  cat "$BACKUP/session.sql"
  "$@"
}

# The parameters are the command that prints the dump's script.
write_dump() {
  echo "-- MariaDB dump by slapstack, format $FORMAT"
  echo "-- Server version	$(sql <<<'SELECT @@version')"
  # Sandbox mode keeps the client from running commands of its own. A client without that mode would stop at the line.
  if [[ $(client --help) == *--sandbox* ]]; then echo '/*M!999999\- enable the sandbox mode */'; fi
  cat "$BACKUP"/{session,header}.sql
  # Since 11.2 this setting gives the collation of a character set that a routine or a view names without one.
  echo "/*M!110200 SET character_set_collations = '$(sql <<<"SELECT CONCAT('' /*M!110200 , @@character_set_collations */)")' */;"
  with_long_values "$@" | client --quick | gawk -b -v warnings=/dev/fd/3 -f "$BACKUP/render.awk" 3>"$work/warnings"
  printf '\n%s\n' "$LAST_LINE"
}

with_aria_locked() {
  local tables
  tables=$(aria_tables)
  while_holding "$BRIEF_WAITS LOCK TABLES $tables" "$@"
}

warn_of_server_state() {
  local prepared sources
  prepared=$(sql <<<'XA RECOVER')
  [[ -z $prepared ]] || warn 'Prepared XA transactions are not in the backup. Commit them or roll them back.'
  sources=$(sql <<<'SHOW ALL SLAVES STATUS')
  [[ -z $sources ]] || warn 'What CHANGE MASTER set is not in the backup. Set it again after a takeover.'
}

# A snapshot does not hide a change of schema, so a table that was replaced meanwhile would read as empty.
write_consistent_dump() {
  while_holding 'BACKUP STAGE START; BACKUP STAGE BLOCK_DDL' with_aria_locked write_dump dump_script
}

# The server allows one backup at a time, and a dump would give up waiting for a long base backup.
lock_for_backup() {
  exec 6>>backup.lock
  flock 6
}

dump() {
  while is_standby .; do sleep 0.2; done
  lock_for_backup
  # A promotion or a new setting may just have restarted the server.
  for _ in {1..25}; do ask >/dev/null 2>&1 && break || sleep 0.2; done
  ask >/dev/null || fail 'The server does not answer.'
  work=$(mktemp --directory tmp/export.XXXXXX)
  trap 'rm -rf "$work"' EXIT
  while true; do
    # The function runs as a background job, because "set -e" would not apply to it inside a condition.
    write_consistent_dump >"$1" 2>"$work/errors" &
    wait $! && break
    grep --quiet '^ERROR 1205' "$work/errors" && ((SECONDS < LOCK_TIMEOUT_SECONDS)) || fail "$(<"$work/errors")"
    sleep 0.5
  done
  warn_each <"$work/warnings"
  warn_of_server_state
}
