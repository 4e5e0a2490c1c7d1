# Mends the output of mariadb-dump as it is loaded. It adds no line, so that errors name the lines of the file.
# "ends_later" says that current rows of system-versioned tables end in 2038 in the dump, and in 2106 in this server.

BEGIN {
  VALUE = "('([^'\\\\]|\\\\.)*'|[^,']*)"
}

# Creating a view checks the definers of the views that it uses, so the accounts that were loaded must be in force. If
# they were in force any sooner, dropping a routine before its creation would revoke the grants on it.
/^\/\*!50001 DROP VIEW IF EXISTS / && has_final_views && !is_flushed {
  $0 = "FLUSH PRIVILEGES; " $0
  is_flushed = 1
}

/^-- Final view structure for view / { has_final_views = 1 }

# Under this lock, a table cannot reach the sequence that one of its defaults uses.
/^LOCK TABLES `.*` WRITE;$/ { $0 = "" }

# ARCHIVE takes no row whose number is below its counter.
/^\) ENGINE=ARCHIVE / { sub(/ AUTO_INCREMENT=[0-9]+/, "") }

ends_later && /^CREATE TABLE / { columns = row_end = 0 }
ends_later && /^  `/ { columns++ }
ends_later && /^  `.* GENERATED ALWAYS AS ROW END/ { row_end = columns }

# Unless the table names them, the period's two columns follow the others.
ends_later && /^\) ENGINE=.* WITH SYSTEM VERSIONING/ && !row_end { row_end = columns + 2 }

row_end && /^(INSERT INTO .* VALUES )?\(.*'2038-01-19 03:14:07\.999999'/ {
  before_row_end = "^((INSERT INTO [^']* VALUES )?\\((" VALUE ",){" row_end - 1 "})"
  $0 = gensub(before_row_end "'2038-01-19 03:14:07", "\\1'2106-02-07 06:28:15", 1)
}

{ print }
