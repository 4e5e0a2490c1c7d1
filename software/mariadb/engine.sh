# MariaDB's functions for ../stack/database/database.sh.

STOP_SIGNAL=TERM
PATH=$PATH:/usr/sbin
CLIENT=(--no-defaults --socket=./socket --user=slapstack --max-allowed-packet=1G)
SERVER=(--skip-name-resolve --max-allowed-packet=1G --innodb-log-file-size=48M)
((EUID != 0)) || SERVER+=(--user=root)

sql() {
  mariadb "${CLIENT[@]}" --batch --skip-column-names "$@"
}

# Its first parameter is SQL to run before anyone can connect. Without name resolution, "localhost" means the socket alone.
server() {
  {
    echo 'CREATE OR REPLACE USER slapstack@localhost;'
    echo 'GRANT ALL ON *.* TO slapstack@localhost WITH GRANT OPTION;'
    echo "$1"
  } >start.sql
  shift
  mkdir -p tmp
  exec mariadbd --no-defaults --datadir="$PWD/data" --tmpdir="$PWD/tmp" --socket=../socket --init-file="$PWD/start.sql" \
    --character-set-server=utf8mb4 "${SERVER[@]}" "$@"
}

initialise() {
  # Its script cannot bear a space in a path.
  mariadb-install-db --no-defaults --datadir=/proc/$$/cwd/data --skip-test-db --auth-root-socket-user=root \
    "${SERVER[@]}" >install.log 2>&1 || fail "mariadb-install-db failed: $(tail -n 20 install.log)"
  rm install.log
}

# mysql_native_password's hash, so that the password itself is in no statement.
hash_of() {
  printf %s "$1" | openssl sha1 -binary | openssl sha1 -r | cut -c 1-40 | tr a-f A-F
}

serve() {
  local statements
  statements="CREATE DATABASE IF NOT EXISTS db;
    CREATE USER IF NOT EXISTS admin@'%' ACCOUNT LOCK;
    ALTER USER admin@'%' IDENTIFIED BY PASSWORD '*$(hash_of "$3")' ACCOUNT UNLOCK;
    GRANT ALL ON *.* TO admin@'%' WITH GRANT OPTION;"
  server "$statements" --bind-address="$1" --port="$2" --event-scheduler=ON
}

serve_quickly() {
  server '' --skip-networking --innodb-flush-log-at-trx-commit=0 --innodb-doublewrite=0
}

ask() {
  sql --execute 'SELECT 1'
}

answers_on() {
  [[ $(sql --execute 'SELECT @@bind_address, @@port') == "$1"$'\t'"$2" ]] || fail "MariaDB is not on port $2."
}

# A table's definition is UTF-8 even in a binary dump. Read as binary, its defaults and ENUM values would change.
with_text_definitions() {
  LC_ALL=C sed -E -e 's|^/\*!40101 SET character_set_client = utf8\w* \*/;$|SET NAMES utf8mb4;|' \
    -e 's|^/\*!40101 SET character_set_client = @saved_cs_client \*/;$|SET NAMES binary;|'
}

# The server writes "?" for a character of four bytes in the definition of an ENUM or a SET, so its rows would not load.
refuse_wide_choices() {
  local lost
  lost=$(sql --default-character-set=utf8mb4 --raw <<'SQL' | sql --default-character-set=utf8mb4
SELECT CONCAT('SELECT ', QUOTE(name), ' FROM ', place,
    ' WHERE LENGTH(CONVERT(', field, ' USING utf16)) > 2 * CHAR_LENGTH(', field, ') LIMIT 1;')
  FROM (SELECT CONCAT_WS('.', table_schema, table_name, column_name) AS name,
      CONCAT('`', REPLACE(table_schema, '`', '``'), '`.`', REPLACE(table_name, '`', '``'), '`') AS place,
      CONCAT('`', REPLACE(column_name, '`', '``'), '`') AS field
    FROM information_schema.columns WHERE data_type IN ('enum', 'set') AND column_type LIKE '%?%') AS suspects;
SQL
  )
  [[ -z $lost ]] || fail "A dump would lose the values of these columns, which hold emoji or the like: $lost. Make them VARCHAR."
}

has_textual_types() {
  [[ $(sql --execute "SELECT COUNT(*) FROM information_schema.columns WHERE data_type IN ('uuid', 'inet4', 'inet6')") != 0 ]]
}

dump_as() {
  local others consistency=--single-transaction
  others=$(sql --execute "SELECT COUNT(*) FROM information_schema.tables WHERE engine <> 'InnoDB'
    AND table_schema NOT IN ('mysql', 'sys', 'information_schema', 'performance_schema')")
  # Only InnoDB has snapshots. With any other table, writers must wait.
  ((others == 0)) || consistency=--lock-all-tables
  mariadb-dump "${CLIENT[@]}" --all-databases "$consistency" --routines --events --triggers --dump-history \
    --default-character-set="$1" --hex-blob --skip-dump-date
}

# As binary, rows are never converted, and so keep every encoding. But the text of a UUID or of an address would be
# loaded as if it were its bytes. The second look finds such a column that was made meanwhile.
dump() {
  refuse_wide_choices
  if ! has_textual_types; then
    dump_as binary | with_text_definitions >"$1"
    has_textual_types || return 0
  fi
  dump_as utf8mb4 >"$1"
}

load() {
  sql --binary-mode --comments --skip-print-query-on-error >/dev/null
}
