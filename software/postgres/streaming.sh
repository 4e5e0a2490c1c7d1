# PostgreSQL's functions for a group that streams. engine.sh reads this file.

is_standby() {
  [[ -e $1/data/standby.signal ]]
}

control_value() {
  LC_ALL=C run pg_controldata data | sed -n "s/^$1: *//p"
}

# Prints the options that raise a standby's limits to the active instance's. It does not start with lower ones.
standby_limits() {
  local pair setting needed present
  for pair in max_connections max_worker_processes max_wal_senders max_prepared_xacts:max_prepared_transactions \
    max_locks_per_xact:max_locks_per_transaction; do
    setting=${pair#*:}
    needed=$(control_value "${pair%:*} setting")
    present=$(run postgres -D data -C "$setting" -c "config_file=$(configuration)" 2>/dev/null)
    if ((present < needed)); then echo "--$setting=$needed"; fi
  done
}

copy_from() {
  run pg_basebackup --dbname "$1" --pgdata data --checkpoint fast --wal-method stream --no-manifest --no-password
}

# pg_rewind needs SQL, to which the standby's certificate gives no right, so it logs in with the password.
rewind_to() {
  local connection="$1 dbname=postgres"
  export PGPASSWORD
  PGPASSWORD=$(<password)
  # A server that has just been promoted shows its new timeline to pg_rewind only after a checkpoint.
  sql --dbname "$connection" --no-password --command CHECKPOINT
  run_named pg_rewind --target-pgdata data --source-server "$connection"
}

receive_log() {
  become pg_receivewal --dbname "$1" --directory "$2" --synchronous --status-interval 1 --no-loop --no-password
}

# Prints where the last whole record at or after $1 begins, in the segments from $2 to $3, and then the time of the last
# commit there. It prints nothing if there is no record.
last_record() {
  local errors
  errors=$(dirname "$2")/errors
  # pg_waldump fails when it comes to the end of the records.
  LC_ALL=C TZ=UTC run pg_waldump --start "$1" "$2" "$3" 2>"$errors" | LC_ALL=C awk -F ', ' '
    $1 ~ /^rmgr: / && $3 ~ /^lsn: / { record = substr($3, 6) }
    $1 ~ /^rmgr: Transaction / && $5 ~ /^desc: COMMIT / { split($5, word, " "); commit = word[3] "T" word[4] "Z" }
    END { print record, commit }' ||
    grep -qE 'error in WAL record at|could not find a valid record' "$errors" || fail "$(<"$errors")"
}

# Prints where the last record of a server's log begins. Only a clean shutdown ends the log with a known record.
shutdown_record() {
  [[ $(control_value 'Database cluster state') == 'shut down' ]] || fail 'The server has not shut down cleanly.'
  control_value 'Latest checkpoint location'
}

streaming_task() {
  case $1 in
    base-backup) base_backup "$2" "$3" ;;
    receive) receive_log "$2" "$3" ;;
    last-record) last_record "$2" "$3" "$4" ;;
    rewind)
      hold
      cd "$home/current"
      rewind_to "$2"
      ;;
    shutdown-record)
      cd "$home/current"
      shutdown_record
      ;;
    *) fail "There is no task $1." ;;
  esac
}
