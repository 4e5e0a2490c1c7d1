# This file loads a dump from elsewhere. It runs beside a scratch server, and ./live leads to the server for clients.
#
# The dump is loaded into the scratch server, whose tables are then copied into staging databases of the live one. One
# RENAME TABLE swaps them with the present tables. Views, routines, triggers and events cannot be moved, so they are
# made afterwards.

show_progress() {
  echo -n "$1" >"${upload%/*}/progress.tmp"
  mv "${upload%/*}/progress.tmp" "${upload%/*}/progress"
}

on_live() (
  CONNECTION=(--no-defaults --socket=./live/socket --user=slapstack)
  "$@"
)

# Runs the statements from standard input, after those of staging.sql.
with_staging() {
  cat <(echo "SET @databases = '${databases-}', @now = '$started';") "$BACKUP/staging.sql" - | sql --raw
}

tables_script() {
  catalog_script "$1"
  for_kinds tables.sql 'SEQUENCE,TABLE,EXTERNAL TABLE'
  echo "SELECT 'end';"
}

objects_script() {
  catalog_script "$1"
  for_kinds objects.sql 'FUNCTION,PROCEDURE,PACKAGE,PACKAGE BODY,VIEW'
  echo "SELECT 'end of views';"
  for_kinds objects.sql 'TRIGGER,EVENT'
  echo "SELECT 'end';"
}

load_own_script() {
  local format=$FORMAT
  run_dump <"$1"
  judge_load "$1"
}

load_into_scratch() {
  local format=0
  if [[ $(head --lines=1 dump.sql) == '-- MariaDB dump by slapstack'* ]]; then
    load <dump.sql
    [[ ! $(sql <<<"SELECT 1 FROM mysql.global_priv WHERE User NOT RLIKE '^(slapstack.*|admin|root|mysql|mariadb.sys|)$'") ]] ||
      warn "The dump's accounts and their rights are left out. Create those that you need."
    return
  fi
  sql <<<"CREATE DATABASE db; CREATE USER admin, slapstack_app; GRANT ALL ON *.* TO admin; GRANT ALL ON db.* TO slapstack_app"
  prerequisites_of dump.sql | sql --binary-mode --force --database=db 2>/dev/null || true
  gawk -b -v ends_later=0 -f "$BACKUP/mend.awk" dump.sql | run_dump --database=db
  judge_load dump.sql
}

# Prints the statements that one of the queries in staging.sql makes.
statements() {
  with_staging <<<"SELECT statement FROM mysql.statements WHERE FIND_IN_SET(purpose, '$1') ORDER BY FIND_IN_SET(purpose, '$1');"
}

drop_staging() {
  on_live statements 'drop staging' | on_live sql --binary-mode
}

# Writes tables.sql, objects.sql and defaults.sql. A default that names a sequence is set only after the swap.
export_scratch() {
  write_dump objects_script "$databases" >objects.sql
  statements 'set defaults' >defaults.sql
  statements 'drop triggers,drop defaults,create staging,stage' | sql --binary-mode
  write_dump tables_script "$(with_staging <<<'SELECT GROUP_CONCAT(HEX(staging)) FROM mysql.imported;')" >tables.sql
}

# Clients cannot write while tables lack their triggers.
swap() {
  local kept
  write_dump objects_script "$databases" >undo.sql
  statements 'drop programs' >programs.sql
  kept=$(statements 'kept')
  trap 'sql <<<"SET GLOBAL read_only = OFF"' EXIT
  statements disconnect | sql --force 2>/dev/null || true
  sql <<<'SET GLOBAL read_only = ON'
  if ! statements 'create databases,drop triggers,drop views,swap' | sql --binary-mode; then
    load_own_script undo.sql
    return 1
  fi
  # The tables are swapped by now, so nothing below may be reported as a failure.
  cat programs.sql defaults.sql | sql --binary-mode --force 2>&1 | warn_each || true
  (load_own_script objects.sql) || warn 'Some views, routines, triggers or events were not created. Import the dump again.'
  [[ ! $kept ]] || warn_each <<<"$kept"
}

# The variables are not local, since the clean-up needs them after the function has ended.
load_dump() {
  upload=$1 work=$PWD/tmp started=$(date +%s)
  run_python "$BACKUP/foreign_dump.py" "$upload"
  show_progress 'Loading the dump into a scratch server.'
  load_into_scratch
  rm dump.sql
  databases=$(sql <"$BACKUP/used-databases.sql")
  [[ $databases != NULL ]] || fail 'The dump holds no table, view or routine.'
  show_progress 'Copying the tables.'
  export_scratch
  drop_staging
  trap drop_staging EXIT
  on_live load_own_script tables.sql
  on_live swap
}
