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

dump() {
  local others consistency=--single-transaction
  others=$(sql --execute "SELECT COUNT(*) FROM information_schema.tables WHERE engine <> 'InnoDB'
    AND table_schema NOT IN ('mysql', 'sys', 'information_schema', 'performance_schema')")
  # Only InnoDB has snapshots. With any other table, writers must wait.
  ((others == 0)) || consistency=--lock-all-tables
  # As binary, rows are never converted, and so keep every encoding.
  mariadb-dump "${CLIENT[@]}" --all-databases "$consistency" --routines --events --triggers --dump-history \
    --default-character-set=binary --hex-blob --skip-dump-date | with_text_definitions >"$1"
}

load() {
  sql --binary-mode --comments --skip-print-query-on-error >/dev/null
}
