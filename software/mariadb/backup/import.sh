# This file imports a dump. It reads this release's dumps, and those of mariadb-dump, which count as format 0.

# Reads the dump's first lines into "format" and "source_version", and refuses a dump that cannot load as it was.
read_header() {
  local header last_lines version
  header=$(head --lines=10 "$1" | cut --bytes=-200)
  last_lines=$(tail --bytes=200 "$1")
  format=$(sed -nE '1s/^-- MariaDB dump by slapstack, format ([0-9]+)$/\1/p' <<<"$header")
  source_version=$(sed -nE 's/^-- Server version\s+([0-9]+\.[0-9]+)\..*MariaDB.*/\1/p' <<<"$header")
  version=$(installed_version)
  ((${format:=0} <= FORMAT)) ||
    fail "The dump has format $format, and this slapstack reads up to format $FORMAT. Upgrade slapstack here."
  ! is_older "$version" "${source_version:=$version}" ||
    fail "The dump is from MariaDB $source_version, and this computer has $version. Upgrade MariaDB here."
  [[ $header != *'-- MariaDB dump'* || ${last_lines##*$'\n'} == "$LAST_LINE"* ]] ||
    fail 'The dump does not end as it should. Take another backup.'
}

# The dump's accounts replace those of a new server, so that an account that was dropped stays dropped.
load_own_format() {
  sql <<<"DELETE FROM mysql.global_priv WHERE User <> 'slapstack'; DELETE FROM mysql.proxies_priv;" &&
    run_dump <"$1"
}

# Prints the statements that must run before the output of mariadb-dump. That output installs no storage engine, and a
# table in it may come before a sequence that the table uses.
prerequisites_of() {
  LC_ALL=C sed -nE -e "s/^\) ENGINE=(ARCHIVE|BLACKHOLE) .*/INSTALL SONAME 'ha_\L\1\E';/p" \
    -e '/^(CREATE DATABASE \/\*!32312 |USE `|CREATE SEQUENCE `.*` start with ).*;$/p' "$1"
}

# Loads the output of mariadb-dump. Such a dump replaces the system tables with those of its own version, so they may
# need an upgrade afterwards.
load_mariadb_dump() {
  local ends_later
  prerequisites_of "$1" | sql --binary-mode --force 2>/dev/null
  ends_later=$(sql <<<'SELECT FROM_UNIXTIME(4294967295) IS NOT NULL') || return
  is_older "$source_version" 11.5 || ends_later=0
  gawk -b -v ends_later="$ends_later" -f "$BACKUP/mend.awk" "$1" | run_dump || return
  [[ $source_version == "$(installed_version)" ]] || upgrade_tables
}

# The client goes on after an error. errors.awk then tells the errors that lose data from those that do not.
run_dump() {
  cat - <(printf "\nSELECT 'loaded';\n") |
    client --binary-mode --comments --force "$@" >notes 2>errors
  [[ $(tail --lines=1 notes) == loaded ]] || fail "The load broke off. $(head --lines=3 errors | cut --bytes=-500)"
}

# Fails if the load of a dump has lost data, and otherwise passes its warnings on.
judge_load() {
  gawk -b -f "$BACKUP/errors.awk" errors "$1" >warnings || return
  ((format == 0)) || head --lines=-1 notes | warn_each
  warn_each <warnings
  rm notes errors warnings
}

# The function runs in a subshell, so that the caller can still stop the server after a failure.
load() (
  set -- "$(realpath /dev/stdin)"
  read_header "$1"
  if ((format == 0)); then load_mariadb_dump "$1"; else load_own_format "$1"; fi || return
  judge_load "$1"
)
