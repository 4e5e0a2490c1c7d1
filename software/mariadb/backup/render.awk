# Turns the records of the dump's session into SQL. A record is a line of fields, as the client writes them in batch
# mode, and its first field says what it is. Warnings go to the file that the variable "warnings" names.

BEGIN {
  FS = "\t"
  STATEMENT_BYTES = 1000000
  STRING = "x?'([^'\\\\]|''|\\\\.)*'"
}

function unescaped(text,    parts, escapes, count, i, result) {
  count = split(text, parts, /\\./, escapes)
  result = parts[1]
  for (i = 1; i < count; i++)
    result = result (escapes[i] == "\\n" ? "\n" : escapes[i] == "\\t" ? "\t" : escapes[i] == "\\0" ? "\0" : "\\") parts[i + 1]
  return result
}

# A field is still escaped, so it stays on one line, in a string as in a comment.
function as_string(field) {
  gsub(/'/, "''", field)
  return "'" field "'"
}

function fail(message) {
  print message > "/dev/stderr"
  has_failed = 1
  exit 1
}

# errors.awk takes the object's name for a warning from this heading.
function begin_object(kind, name) {
  printf "\n-- %s %s\n", tolower(kind), name
}

function print_compound(statement) {
  printf "DELIMITER ;;\n%s\n;;\nDELIMITER ;\n", statement
}

function end_statement() {
  if (statement_bytes) print rows_suffix ";"
  statement_bytes = 0
}

function end_rows() {
  end_statement()
  printf "%s", after_rows
  rows_table = after_rows = ""
}

# Puts the bytes that literals.sql found in place of the choices and the default in a column's line.
function with_literals(table, line,    column, head, rest) {
  if (!match(line, /^  (`([^`]|``)*`) /, column) || !((table, column[1]) in choices)) return line
  head = column[0]
  rest = substr(line, RLENGTH + 1)
  if (choices[table, column[1]] && match(rest, "^(enum|set)\\((" STRING ",?)*\\)")) {
    head = head substr(rest, 1, index(rest, "(")) choices[table, column[1]] ")"
    rest = substr(rest, RLENGTH + 1)
  }
  if (defaults[table, column[1]]) sub(" DEFAULT " STRING, " DEFAULT " defaults[table, column[1]], rest)
  return head rest
}

function print_table(kind, table, database, definition,    lines, count, i) {
  begin_object(kind, table)
  print "USE " database ";"
  print "DROP TABLE IF EXISTS " unescaped(table) ";"
  # ARCHIVE takes no row whose number is below its counter.
  sub(/\n\) ENGINE=ARCHIVE AUTO_INCREMENT=[0-9]+/, "\n) ENGINE=ARCHIVE", definition)
  count = split(definition, lines, "\n")
  for (i = 1; i <= count; i++) print with_literals(table, lines[i]) (i == count ? ";" : "")
  if (definition ~ /\n[ (]*(\) ENGINE=|(SUB)?PARTITION )[^\n]* (DATA|INDEX) DIRECTORY ?= ?'/)
    print "The table " table " is in the backup without its DATA DIRECTORY. A copy keeps it with the other tables." > warnings
  # The server writes a string with a character set introducer without escapes, but reads it with them.
  if (definition ~ /[ (,]_(utf8|latin|ascii|binary)\w*'[^'\n]*\\/)
    print "The definition of " table " has a backslash in a string such as _utf8mb4'...', which a copy may lose. " \
      "Write the string without its character set." > warnings
}

# A stored program is read with the settings under which it was written.
function print_program(kind, name, database, mode, definition, charset, collation, database_collation,    differs) {
  differs = database in collations && database_collation != collations[database]
  begin_object(kind, name)
  print "USE " database ";"
  if (differs) print "ALTER DATABASE COLLATE " database_collation ";"
  print "SET sql_mode = '" mode "';"
  print "DROP " kind " IF EXISTS " unescaped(name) ";"
  print "SET NAMES " charset ", collation_connection = " collation ";"
  print_compound(definition)
  print "SET NAMES utf8mb4, sql_mode = @loading_mode;"
  if (differs) print "ALTER DATABASE COLLATE " collations[database] ";"
}

function print_event(name, database, time_before_due, name_as_written,    definition) {
  # SHOW CREATE EVENT gives the name in UTF-8, and the body in the encoding in which it was written.
  definition = unescaped($4)
  match(definition, / EVENT (`([^`]|``)*`|"([^"]|"")*") /)
  definition = substr(definition, 1, RSTART) "EVENT " name_as_written substr(definition, RSTART + RLENGTH - 1)
  # The server drops an event whose only time has passed, unless its clock is set back while it is created.
  printf "\nSET time_zone = %s, timestamp = %s;", as_string($3), time_before_due ? time_before_due : "DEFAULT"
  print_program("EVENT", name, database, $2, definition, $5, $6, $7)
  print "SET time_zone = '+00:00', timestamp = DEFAULT;"
}

function keep_view(name, database, is_broken, query,    create) {
  create = unescaped($2)
  sub(/^CREATE /, "CREATE OR REPLACE ", create)
  # The export has already warned of a broken view, which must not stop a load by hand.
  if (is_broken) create = "BEGIN NOT ATOMIC DECLARE EXIT HANDLER FOR SQLEXCEPTION DO 0;\n" create ";\nEND"
  views[++view_count] = name
  view_queries[name] = query
  view_settings[name] = "USE " database ";\nSET NAMES " $3 ", collation_connection = " $4 ";"
  view_definitions[name] = create
}

# A view is printed after the views that its query names.
function print_view(name,    names, count, i) {
  if (!(name in view_queries)) return
  count = patsplit(view_queries[name], names, STRING "|`([^`]|``)*`(\\.`([^`]|``)*`)?")
  delete view_queries[name]
  for (i = 1; i <= count; i++) print_view(names[i])
  begin_object("VIEW", name)
  print view_settings[name]
  print_compound(view_definitions[name])
  print "SET NAMES utf8mb4;"
}

# This record is the answer of SHOW CREATE, for the object that the previous record announced.
function print_definition(kind, name, database) {
  if (kind ~ /TABLE|SEQUENCE/) print_table(kind, name, database, unescaped($2))
  else if (kind == "VIEW") keep_view(name, database, announced[5], announced[6])
  else if (kind == "EVENT") print_event(name, database, announced[6], unescaped(announced[7]))
  else print_program(kind, name, database, $2, unescaped($3), $4, $5, $6)
}

function begin_rows(kind, table, columns, engine,    verb) {
  rows_table = table
  table = unescaped(table)
  verb = kind == "SYSTEM TABLE" ? "REPLACE" : "INSERT"
  rows_suffix = ""
  # Whoever loads the dump keeps their password, and so do the published users.
  if (table == "`mysql`.`global_priv`") {
    verb = "INSERT"
    rows_suffix = "\nON DUPLICATE KEY UPDATE Priv = IF(CONCAT(User, '@', Host) IN (CURRENT_USER(), 'admin@%', 'slapstack_app@%'), Priv, VALUES(Priv))"
  }
  rows_prefix = verb " INTO " table " (" unescaped(columns) ") VALUES\n"
  if (kind == "TABLE" && engine ~ /^(MyISAM|Aria)$/) {
    print "ALTER TABLE " table " DISABLE KEYS;"
    after_rows = "ALTER TABLE " table " ENABLE KEYS;\n"
  }
}

function print_check(table, totals, source, rows, checksum, computed, computed_names,    message) {
  print "SELECT " totals "\n  INTO @rows, @checksum, @computed FROM " source ";"
  message = as_string("The table " table " has ") ", @rows, ' rows, and had " rows " when it was dumped.'"
  print "SET @fault = CASE WHEN @rows <> " rows " THEN CONCAT(" message ")"
  message = as_string("The table " table " has other values than when it was dumped.")
  print "  WHEN @checksum <> " checksum " THEN " message " END;"
  print_compound("IF @fault IS NOT NULL THEN SIGNAL SQLSTATE '45000' SET MESSAGE_TEXT = @fault; END IF")
  if (!computed_names) return
  message = as_string("In " table ", the server computed or rounded " computed_names " to other values than the source had. " \
    "Use DOUBLE with no digits given, and expressions that depend on no setting such as the time zone.")
  print "SELECT " message " AS warning FROM DUAL WHERE @computed <> " computed ";"
}

# The client has doubled the backslashes of QUOTE. The client's own escapes, of line ends and tabs, are valid SQL.
rows_table && /^\(/ {
  gsub(/\\\\/, "\\")
  gsub(/\r/, "\\r")
  if (statement_bytes + length($0) > STATEMENT_BYTES) end_statement()
  printf "%s%s", statement_bytes ? ",\n" : rows_prefix, $0
  statement_bytes += length($0)
  next
}

rows_table && $0 == "NULL" {
  fail("A row of " rows_table " takes more than 1 GiB as SQL, which no server can load. Split its values.")
}

rows_table { end_rows() }

# The answer of SHOW CREATE has no first field that names its kind. It follows a "definition" record, unless it failed.
1 in announced && !(NF == 2 && $1 ~ /^(error|warning)$/ && $2 ~ /^The /) {
  print_definition(announced[2], announced[3], unescaped(announced[4]))
  delete announced
  next
}

{ delete announced }

$1 == "definition" { split($0, announced) }
$1 == "rows" { begin_rows($2, $3, $4, $5) }
$1 == "check" { print_check($2, unescaped($3), unescaped($4), $5, $6, $7, $8) }
$1 == "comment" { print "\n-- " $2 }
$1 == "statement" { print unescaped($2) }
$1 == "warning" { print $2 > warnings }
$1 == "error" { fail($2) }
$1 == "end of views" { for (i = 1; i <= view_count; i++) print_view(views[i]) }
$1 == "end" { is_whole = 1 }

$1 == "literals" {
  choices[$2, unescaped($3)] = $4
  defaults[$2, unescaped($3)] = $5
}

$1 == "plugin" {
  begin_object("PLUGIN", $2)
  print $3 ";"
}

$1 == "database" {
  collations[unescaped($2)] = $3
  begin_object("DATABASE", $2)
  print "CREATE DATABASE IF NOT EXISTS " unescaped($2) ";"
  print "ALTER DATABASE " unescaped($2) " COLLATE " $3 " COMMENT " unescaped($4) ";"
}

END {
  if (!has_failed && !is_whole) fail("The server's answer broke off.")
}
