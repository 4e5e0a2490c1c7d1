# PostgreSQL's functions for base backups, and for restoring a moment from one. engine.sh reads this file.

# The log is left out, since the PBS receives it anyway.
base_backup() {
  run pg_basebackup --dbname "$1" --pgdata - --format tar --checkpoint fast --wal-method none --no-manifest \
    --no-password | zstd --quiet -T0 >"$2"
  sync "$2"
}

# Replays the log with these options, and returns once the server has ended its recovery. Fails if the server stops
# first.
recover() {
  # A status above 125 stops the server. Otherwise it would take a damaged file for the end of the log.
  local fetch='test -e ../log/%f || exit 1; zstd -dcq <../log/%f >%p || exit 200'
  server -h '' -p "$PGPORT" -c fsync=off -c hot_standby=off -c ssl=off -c shared_buffers=128MB \
    -c max_worker_processes=0 -c lc_messages=C \
    -c logging_collector=off -c log_destination=stderr -c "restore_command=$fetch" "$@" >recovery.log 2>&1 &
  recovering=$!
  until run pg_isready --quiet; do
    kill -0 "$recovering" 2>/dev/null || return 1
    sleep 0.05
  done
}

# Restores the folder $1, which holds base.tar.zst, log and target. The last has the moment, and where the log ends.
restore_moment() {
  local moment end recovering has_all=true
  { read -r moment && read -r end; } <"$1/target"
  mkdir data
  zstd -dcq "$1/base.tar.zst" | tar --extract --no-same-owner --directory data
  forget_server .
  python detach
  ln -s "$1/log" log
  touch data/recovery.signal
  if ! recover -c "recovery_target_time=$moment" -c recovery_target_action=promote; then
    # The server stops at a moment only on meeting a later commit. If there is none, the whole log is wanted.
    grep -q 'recovery ended before configured recovery target' recovery.log && recover ||
      fail "The log could not be replayed: $(tail -n 5 recovery.log)"
    has_all="pg_last_wal_replay_lsn() >= '$end'"
  fi
  # A copy must not take the changes that a publisher keeps for the original.
  local detach='UPDATE pg_catalog.pg_subscription SET subenabled = false'
  has_all=$(sql --dbname template1 --command "$detach; SELECT $has_all") || true
  kill -s "$STOP_SIGNAL" "$recovering"
  wait "$recovering" || fail "The server did not stop cleanly: $(tail -n 5 recovery.log)"
  [[ $has_all == t ]] || fail "The log is damaged before $end: $(tail -n 20 recovery.log)"
  rm log recovery.log
}
