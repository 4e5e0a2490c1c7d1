"""Writes a backup of the running server.

Usage: exporter.py FILE

The script makes the roles, then each database, and sets all settings last, so that none of them disturbs the load.
"""
import sys
from contextlib import contextmanager, suppress

from database import rows_with_privileges, write_database
from failure import Failure
from script import FIRST_LINE, FORMAT, LAST_LINE, NAME, VERSION_LINE, Entry, Script, pieces_of
from session import TEXT, Client, Session, identifier, major_version, sql_file, warn
from settings import write_settings
from snapshot import Busy, with_snapshot

TRIES = 3
COPY = 'slapstack_backup_copy'


class Export:
    def __init__(self, file, server: Session):
        self.file = file
        self.server = server
        self.home = server.value('SELECT current_database()')
        self.warnings = []

    def script_from(self, position: int) -> Script:
        """Returns a script that writes from `position`, and discards what an earlier try wrote there."""
        self.file.seek(position)
        self.file.truncate()
        return Script(lambda text: self.file.write(text.encode(**TEXT)))

    def databases(self) -> list[dict]:
        return [each for each in rows_with_privileges(self.server, 'databases') if each['name'] != COPY]

    def members(self) -> set[tuple]:
        roles = self.server.rows('SELECT oid, rolname FROM pg_roles')
        return ({('role', each['oid'], each['rolname']) for each in roles}
                | {('database', each['oid'], each['name']) for each in self.databases()})

    def write_roles(self, script: Script) -> None:
        script.begin(Entry('all roles', 'ROLES'))
        command = ['pg_dumpall', '--roles-only', '--encoding=SQL_ASCII', f'--database={self.home}']
        with Client(command, self.home) as dump:
            script.copy(each for each in pieces_of(dump.output) if not each.match(rf'ALTER ROLE ({NAME}) SET '))
            dump.finish()

    @contextmanager
    def opened(self, database: dict):
        """Yields the name of a database to read. Nobody can connect to a closed database, so the server copies it."""
        if database['is_open']:
            yield database['name']
            return
        self.server.run(f'CREATE DATABASE {COPY} TEMPLATE {identifier(database["name"])}')
        try:
            yield COPY
        finally:
            self.server.run(f'DROP DATABASE {COPY} WITH (FORCE)')

    def try_database(self, database: dict, start: int, is_last_try: bool) -> None:
        def write(snapshot):
            write_database(self.script_from(start), snapshot, source, database, is_last_try)
            for row in snapshot.holder.rows(sql_file('database-warnings')):
                self.warnings.append(f'In the database {database["name"]}, {row["text"]}')

        with self.opened(database) as source:
            with_snapshot(source, write)

    def write_database(self, database: dict) -> bool:
        """Writes one database, and returns whether the database still exists."""
        start = self.file.tell()
        for tries_left in reversed(range(TRIES)):
            try:
                self.try_database(database, start, is_last_try=not tries_left)
                return True
            except Failure as failure:
                if not any((each['oid'], each['name']) == (database['oid'], database['name'])
                           for each in self.databases()):
                    self.script_from(start)
                    return False
                if not tries_left or isinstance(failure, Busy):
                    raise Failure(f'The database {database["name"]} was not exported: {failure}') from failure

    def write_all(self) -> None:
        self.warnings = [row['text'] for row in self.server.rows(sql_file('server-warnings'))]
        script = self.script_from(0)
        script.write(FIRST_LINE.format(FORMAT) + VERSION_LINE.format(major_version()))
        script.stop_on_error(True)
        script.write(sql_file('load-session') + sql_file('load-start'))
        self.write_roles(script)
        databases = [each for each in self.databases() if self.write_database(each)]
        script = self.script_from(self.file.tell())
        script.connect(self.home)
        self.warnings += write_settings(script, self.server, databases)
        script.stop_on_error(True)
        script.write(LAST_LINE)

    def run(self) -> None:
        """Writes the backup, and starts again if roles or databases change, since no snapshot covers those lists."""
        if self.server.rows(f"SELECT oid FROM pg_database WHERE datname = '{COPY}'"):
            self.server.run(f'DROP DATABASE {COPY} WITH (FORCE)')
        for _try in range(TRIES):
            before = self.members()
            self.write_all()
            changed = before ^ self.members()
            if not changed:
                break
        for kind, name in sorted({(kind, name) for kind, _oid, name in changed}):
            warn(f'The {kind} {name} was made, renamed or dropped during the backup, which may lack it. '
                 'Run another backup when roles and databases are at rest.')
        for text in self.warnings:
            warn(text)


def first_session() -> Session:
    """Connects to the first database that accepts a connection. The owner may have closed or dropped any of them."""
    for name in ('postgres', 'db'):
        with suppress(Failure):
            return Session(name)
    return Session('template1')


def main(path: str) -> None:
    with first_session() as server, open(path, 'wb') as file:
        Export(file, server).run()


try:
    main(*sys.argv[1:])
except (Failure, OSError) as error:
    sys.exit(str(error))
