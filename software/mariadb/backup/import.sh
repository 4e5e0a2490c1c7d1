# The import. It takes this release's dumps, and those of mariadb-dump, which are format 0 here.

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

# The dump's accounts replace those of a new server, so that one that was dropped stays so.
load_own_format() {
  sql <<<"DELETE FROM mysql.global_priv WHERE User <> 'slapstack'; DELETE FROM mysql.proxies_priv;" &&
    run_dump <"$1"
}

# Such a dump installs no engine, and a table may come before a sequence that it uses.
prerequisites_of() {
  LC_ALL=C sed -nE -e "s/^\) ENGINE=(ARCHIVE|BLACKHOLE) .*/INSTALL SONAME 'ha_\L\1\E';/p" \
    -e '/^(CREATE DATABASE \/\*!32312 |USE `|CREATE SEQUENCE `.*` start with ).*;$/p' "$1"
}

# It also replaces the system tables with those of its own version.
load_mariadb_dump() {
  local ends_later
  prerequisites_of "$1" | sql --binary-mode --force 2>/dev/null
  ends_later=$(sql <<<'SELECT FROM_UNIXTIME(4294967295) IS NOT NULL') || return
  is_older "$source_version" 11.5 || ends_later=0
  gawk -b -v ends_later="$ends_later" -f "$BACKUP/mend.awk" "$1" | run_dump || return
  [[ $source_version == "$(installed_version)" ]] || upgrade_tables
}

# The client goes on after an error, and errors.awk then tells those that cost data from those that do not.
run_dump() {
  cat - <(printf "\nSELECT 'loaded';\n") |
    client --binary-mode --comments --force >notes 2>errors
  [[ $(tail --lines=1 notes) == loaded ]] || fail "The load broke off. $(head --lines=3 errors | cut --bytes=-500)"
}

# In a subshell, a failure leaves the caller to stop the server.
load() (
  set -- "$(realpath /dev/stdin)"
  read_header "$1"
  if ((format == 0)); then load_mariadb_dump "$1"; else load_own_format "$1"; fi || return
  gawk -b -f "$BACKUP/errors.awk" errors "$1" >warnings || return
  ((format == 0)) || head --lines=-1 notes | warn_each
  warn_each <warnings
  rm notes errors warnings
)
