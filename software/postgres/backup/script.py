"""Reads and writes dump.sql: a script for psql, made of entries that each begin with one of pg_dump's headers."""
import re
from typing import NamedTuple

from session import TEXT, identifier, literal, sql_file, url_of

FORMAT = 1
FIRST_LINE = '-- slapstack backup of PostgreSQL, format {}\n'
VERSION_LINE = '-- Taken from PostgreSQL {}\n'
LAST_LINE = '-- slapstack backup complete\n'

HEADER = re.compile(r'-- (Data for )?Name: (.*); Type: ([A-Z ]+); Schema: (.*); Owner: ')
DUMP_START = re.compile(r'-- Dumped from database version (\d+)')
DUMP_END = re.compile(r'-- PostgreSQL database dump complete')
QUOTE_OR_COMMENT = re.compile(r'''['"]|--|(?<![\w$])\$[A-Za-z_]*\$''')
NAME = r'(?:"[^"]*")+|[^\s";]+'
END_OF_ROWS = b'\\.\n'

# An error in an entry of these types ends the load. Any other object can be missed without losing a row.
ESSENTIAL = {'DATABASE', 'ROLES', 'SCHEMA', 'TABLE', 'TABLE ATTACH', 'TABLE DATA', 'ROW SECURITY', 'ROW COUNTS',
             'SEQUENCE', 'SEQUENCE SET', 'BLOB', 'BLOB METADATA', 'BLOBS'}


class Entry(NamedTuple):
    name: str
    type: str
    schema: str = '-'

    def __str__(self) -> str:
        return f'{self.type} {self.name}' + ('' if self.schema == '-' else f' in the schema {self.schema}')


class Piece(NamedTuple):
    """A comment, a command of psql, a statement, or some rows of a COPY."""
    text: str
    is_rows: bool = False

    def match(self, pattern):
        return None if self.is_rows else re.match(pattern, self.text)

    def entry(self) -> Entry | None:
        header = self.match(HEADER)
        return header and Entry(header[2], header[3], header[4])


def quote_left_open(line: str, quote: str) -> str:
    """Takes the quote that is open before a line, and returns the one that is open after it."""
    position = 0
    while True:
        if quote:
            position = line.find(quote, position)
            if position < 0:
                return quote
            position += len(quote)
        opening = QUOTE_OR_COMMENT.search(line, position)
        if not opening or opening[0] == '--':
            return ''
        quote, position = opening[0], opening.end()


def rows_of(stream):
    """Yields the rows of a COPY in whole buffers, since a loop over lines would be slower than the server."""
    while line := stream.readline():
        yield Piece(line.decode(**TEXT), is_rows=True)
        if line == END_OF_ROWS:
            return
        ahead = stream.peek().partition(END_OF_ROWS)[0]
        yield Piece(stream.read(ahead.rfind(b'\n') + 1).decode(**TEXT), is_rows=True)


def pieces_of(stream):
    """Splits a dump into pieces.

    Quotes are tracked, so that no line of a routine, a comment or a row is taken for one of pg_dump's own.
    """
    lines, quote = [], ''
    for line in iter(lambda: stream.readline().decode(**TEXT), ''):
        if not lines and line.startswith(('--', '\\', '\n')):
            yield Piece(line)
            continue
        lines.append(line)
        quote = quote_left_open(line, quote)
        if quote or not line.endswith(';\n'):
            continue
        statement = ''.join(lines)
        lines = []
        yield Piece(statement)
        if statement.startswith('COPY ') and statement.endswith(' FROM stdin;\n'):
            yield from rows_of(stream)
    yield Piece(''.join(lines))


def attempt(statement: str, conditions: str, otherwise: str = '') -> str:
    handler = f'EXECUTE {literal(otherwise)}' if otherwise else 'NULL'
    block = f'BEGIN EXECUTE {literal(statement)}; EXCEPTION WHEN {conditions} THEN {handler}; END'
    return f'DO {literal(block)};\n'


def portable(piece: Piece) -> str:
    """Makes pg_dumpall's statements on roles load into any server, also into one that is in use."""
    # The superuser and its password belong to the service that loads the dump.
    if piece.match(r'CREATE ROLE postgres;|ALTER ROLE postgres WITH '):
        return ''
    # So does the password of the applications' user.
    if piece.match(r'ALTER ROLE slapstack_app WITH '):
        return re.sub(r" PASSWORD '[^']*'", '', piece.text)
    if piece.match(r'CREATE ROLE '):
        return attempt(piece.text.strip(), 'duplicate_object')
    # Since version 16, a grantor needs the admin option on the role.
    if grant := piece.match(rf'(GRANT (?:{NAME}) TO (?:{NAME})[A-Z ,]*) GRANTED BY (?:{NAME});'):
        return attempt(grant[0], 'insufficient_privilege OR invalid_grant_operation OR undefined_object', grant[1])
    return piece.text


class Script:
    def __init__(self, write):
        self.write = write
        self.is_strict = None

    def stop_on_error(self, is_strict: bool) -> None:
        if is_strict != self.is_strict:
            self.write(f'\\set ON_ERROR_STOP {"on" if is_strict else "off"}\n')
        self.is_strict = is_strict

    def begin(self, entry: Entry) -> None:
        name = re.sub(r'[\r\n]', ' ', entry.name)
        self.write(f'\n-- Name: {name}; Type: {entry.type}; Schema: {entry.schema}; Owner: -\n')
        self.stop_on_error(entry.type in ESSENTIAL)

    def add(self, entry: Entry, sql: str) -> None:
        self.begin(entry)
        self.write(sql.rstrip('\n') + '\n')

    def connect(self, database: str) -> None:
        self.stop_on_error(True)
        self.write(connection_to(database))

    def copy(self, pieces, search_path: str = 'public') -> None:
        """Adds the output of pg_dump or pg_dumpall, changed so that more of its objects load."""
        schema, version, is_connected = None, None, True
        for piece in pieces:
            # The random key in these commands would make each dump differ. They protect against a hostile superuser,
            # who could write this file anyway.
            if piece.match(r'\\(un)?restrict '):
                continue
            # After a failed COPY, psql would run the rows as statements.
            if piece.match(r'COPY |\\connect ') or piece.match(DUMP_END):
                self.stop_on_error(True)
            self.write(portable(piece))

            if start := piece.match(DUMP_START):
                schema, version = None, int(start[1])
                # pg_dumpall connects before this line only to the databases that every server has.
                if is_connected:
                    self.restore_defaults_of(version)
            elif piece.match(r'\\connect '):
                is_connected = True
                self.restore_defaults_of(version)
            elif piece.match(DUMP_END):
                version, is_connected = None, False
            elif entry := piece.entry():
                self.stop_on_error(entry.type in ESSENTIAL)
                if entry.schema not in (schema, '-'):
                    schema = entry.schema
                    self.search(search_path, schema)

    def restore_defaults_of(self, version: int | None) -> None:
        # A dump holds only the differences from its version's defaults, and version 15 changed these.
        if version and version < 15:
            self.write(sql_file('load-public-schema'))

    def search(self, search_path: str, schema: str) -> None:
        """Sets a search path. pg_dump empties the path, on which the bodies of many functions rely."""
        self.write(sql_file('load-search-path', first=literal(f'{search_path}, {identifier(schema)}')))


def connection_to(database: str) -> str:
    return f'\\connect -reuse-previous=on {url_of(database)}\n' + sql_file('load-session')
