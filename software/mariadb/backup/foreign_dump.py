"""Writes an uploaded dump to the file dump.sql, as a scratch server can load it. Each line keeps its number."""
import re
from pathlib import Path

from dump_file import DumpFile, run_main, show_progress
from failure import Failure

SYSTEM_DATABASES = {b'mysql', b'sys', b'performance_schema', b'information_schema'}
NAME = rb'(?:`((?:[^`]|``)+)`|(\w+))'
DATABASE_STATEMENT = re.compile(
    rb'(?:USE|(?:/\*!\d+ )?(?:CREATE|DROP|ALTER) (?:DATABASE|SCHEMA)(?: (?:/\*!\d+ )?IF (?:NOT )?EXISTS(?:\*/)?)?) '
    + NAME, re.I)
TABLE_STATEMENT = re.compile(rb'CREATE TABLE (?:IF NOT EXISTS )?' + NAME, re.I)
BEFORE_TABLE = rb'\b((?:FROM|JOIN|INTO|UPDATE|CALL|REFERENCES)[\s(]+)'
SOURCE_COMMENT = re.compile(rb'-- Host: .*Database: (\S+)')
ROWS = re.compile(rb'(INSERT|REPLACE) |\(')
# These statements would make the server a replica, or concern only the server that the dump came from.
OF_THE_SERVER = re.compile(
    rb'CHANGE (MASTER|REPLICATION)|(START|STOP) (SLAVE|REPLICA)|SET (@@)?GLOBAL[. ]|(CREATE|DROP|ALTER) (USER|ROLE)|GRANT ', re.I)
DEFINER = re.compile(rb"""DEFINER ?= ?(`([^`]|``)*`|'[^']*'|"[^"]*"|[\w.]+)(@(`[^`]*`|'[^']*'|"[^"]*"|[\w.%-]+))?""")
MYSQL_COLLATION = re.compile(rb'\butf8mb4_(\w+_)?0900_(ai_ci|as_ci|as_cs|bin)(_ks)?\b')
PROGRESS_LINES = 200


def unpack(upload: Path, into: Path) -> None:
    """A dump has no carriage return of its own at the end of a line, so any there was added on Windows."""
    with DumpFile(upload) as dump, into.open('wb') as output:
        for number, line in enumerate(dump.lines()):
            if number == 0:
                is_windows = line.endswith(b'\r\n')
            if number % PROGRESS_LINES == 0:
                show_progress(upload, f'Reading the dump: {dump.share_read():.0%}.')
            output.write(line[:-2] + b'\n' if is_windows and line.endswith(b'\r\n') else line)
        dump.finish()


def require_whole(head: bytes, tail: bytes) -> None:
    if not head.strip():
        raise Failure('The dump is empty.')
    if b'PostgreSQL database' in head:
        raise Failure('This is a dump of PostgreSQL. Import it into a builtin:postgres.')
    if re.search(rb'^-- (MySQL|MariaDB) dump', head, re.M) and b'\n-- Dump completed' not in tail:
        raise Failure('The dump breaks off before its last line, "-- Dump completed". Make or copy it again.')


def name_in(statement: re.Pattern, line: bytes):
    found = statement.match(line)
    return found and (found[1] or found[2])


def with_database_renamed(line: bytes, database: bytes, is_table_too: bool) -> bytes:
    """A name before a dot may also be a table's, or lie in a string, so it is replaced only where it cannot be that."""
    quoted = re.escape(b'`' + database + b'`')
    line = re.sub(BEFORE_TABLE + b'(?-i:' + quoted + b'|' + re.escape(database) + rb')\.', rb'\1`db`.', line, flags=re.I)
    before_column = rb'(?=\.`(?:[^`]|``)+`\.`)'
    return re.sub(rb'(?<!\.)' + quoted + (before_column if is_table_too else rb'(?=\.`)'), b'`db`', line)


class Rewriter:
    def __init__(self, databases: set, tables: set, source):
        own = databases - SYSTEM_DATABASES
        # A dump of one database becomes "db".
        self.renamed = next(iter(own)) if len(own) == 1 else None if own else source
        self.is_table_too = self.renamed in tables
        self.database = b'db'
        self.is_skipping_statement = False
        self.has_accounts = bool(databases & {b'mysql'})
        self.collations = set()

    def collation_for(self, found) -> bytes:
        self.collations.add(found[0].decode())
        return b'utf8mb4_nopad_bin' if found[2] == b'bin' else b'utf8mb4_uca1400_nopad_' + found[2]

    def rewritten(self, line: bytes) -> bytes:
        named = name_in(DATABASE_STATEMENT, line)
        if named:
            self.database = b'db' if named == self.renamed else named
        if named and named == self.renamed:
            found = DATABASE_STATEMENT.match(line)
            line = line[:found.start(2) if found[2] else found.start(1) - 1] + b'`db`' + line[found.end():]
        if self.is_skipping_statement or OF_THE_SERVER.match(line):
            self.has_accounts |= b'USER' in line[:20].upper()
            self.is_skipping_statement = not line.rstrip().endswith(b';')
            return b'\n'
        if self.database in SYSTEM_DATABASES:
            return b'\n'
        if ROWS.match(line):
            return line
        if self.renamed and self.renamed in line:
            line = with_database_renamed(line, self.renamed, self.is_table_too)
        definer = b'`slapstack_app`@`%`' if self.database == b'db' else b'`admin`@`%`'
        return MYSQL_COLLATION.sub(self.collation_for, DEFINER.sub(b'DEFINER=' + definer, line))


def main(upload: Path) -> None:
    unpacked, target = Path('unpacked.sql'), Path('dump.sql')
    unpack(upload, unpacked)
    with unpacked.open('rb') as file:
        head = file.read(2000)
        file.seek(max(0, unpacked.stat().st_size - 2000))
        require_whole(head, file.read())
        if head.startswith(b'-- MariaDB dump by slapstack'):
            unpacked.rename(target)
            return
        file.seek(0)
        source = SOURCE_COMMENT.search(head)
        databases, tables = set(), set()
        for line in file:
            databases.add(name_in(DATABASE_STATEMENT, line))
            tables.add(name_in(TABLE_STATEMENT, line))
        rewriter = Rewriter(databases - {None}, tables, source and source[1])
        file.seek(0)
        with target.open('wb') as output:
            output.writelines(map(rewriter.rewritten, file))
    unpacked.unlink()
    if rewriter.has_accounts:
        print("The dump's accounts and their rights are left out. Create those that you need.")
    if rewriter.collations:
        print(f'MariaDB lacks {", ".join(sorted(rewriter.collations))}, so its nearest collation is used instead.')


run_main(main)
