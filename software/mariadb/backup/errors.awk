# Usage: errors.awk ERRORS DUMP
# Reads the client's errors, and finds the statement of each in the dump. If it creates a view, a routine, a trigger,
# an event, a plugin or a table with no rows of its own, the error is a warning. Any other error fails the import.

function fail(error) {
  print substr(error, 1, 500) > "/dev/stderr"
  has_failed = 1
  exit 1
}

FILENAME == ARGV[1] {
  if (match($0, /^ERROR ([0-9]+) \(\w+\) at line ([0-9]+): (.*)/, found)) {
    # These are the client's own errors, such as a lost connection.
    if (found[1] >= 2000 && found[1] < 3000) fail($0)
    errors[found[2]] = $0
    reasons[found[2]] = found[3]
    left++
  } else if (/^ERROR/) fail($0)
  next
}

!left { exit }

FNR == 1 { is_own_format = /by slapstack/ }

is_own_format && /^-- (view|function|procedure|package|trigger|event|plugin|external table) / { object = substr($0, 4) }
is_own_format && /^(-- (table|sequence|database) |(INSERT|REPLACE) INTO `mysql`|FLUSH PRIVILEGES;)/ { object = "" }

!is_own_format && /^-- Current Database: / { database = substr($0, 22) }
!is_own_format && /^-- Final view structure for view / { view = substr($0, 34) }

FNR in errors {
  if (!is_own_format) object = object_of_statement($0)
  if (!object) fail(errors[FNR])
  if (!named[object]++) print "The " object " was not restored (" reasons[FNR] "). Mend it or drop it where it came from."
  left--
}

function object_of_statement(line,    found) {
  sub(/ SQL SECURITY \w+/, "", line)
  if (line ~ /^\/\*!50001 CREATE ALGORITHM/) return "view " (database ? database "." : "") view
  if (match(line, /^(\/\*!50003 |\/\*!50106 )?CREATE.* DEFINER=\S+ (\/\*![0-9]+ )?(AGGREGATE )?(\w+) +([^ (]+)/, found))
    return tolower(found[4]) " " found[5] (database ? " of " database : "")
  return ""
}

END {
  if (!has_failed && left) fail("The client reported an error past the end of the dump.")
}
