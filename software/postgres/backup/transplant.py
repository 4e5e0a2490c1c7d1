"""Copies the databases of the scratch server into the live one, and then swaps them in all at once."""
import os
import subprocess
import tempfile
import threading
from contextlib import suppress
from pathlib import Path

from database import creation_of
from dump_file import run_main, show_progress
from failure import Failure
from session import PSQL, Session, identifier, literal, sql_file, url_of, warn
from settings import assignment

LIVE = {**os.environ, 'PGHOST': '/proc/self/cwd/live/data'}
PREFIX = 'slapstack_import_'
# The server needs its own databases, so a dump's are renamed.
RENAMED = {'postgres': 'postgres_imported', 'template1': 'template1_imported'}


def is_empty(name: str, environment=None) -> bool:
    with Session(name, environment) as session:
        return session.value(sql_file('import-is-empty')) == 't'


def databases_of(server: Session) -> list[dict]:
    return server.rows(sql_file('databases', privileges='datacl IS NOT NULL'))


def name_databases() -> list[dict]:
    """Gives each database that holds anything the name that it will have. An only one becomes "db"."""
    with Session('postgres') as scratch:
        scratch.run("UPDATE pg_database SET datallowconn = true WHERE datname <> 'template0'")
        filled = [database['name'] for database in databases_of(scratch) if not is_empty(database['name'])]
        scratch.run(f'CREATE DATABASE {PREFIX}home TEMPLATE template0')
    if not filled:
        raise Failure('The dump holds no table and no other object.')
    names = {name: 'db' if len(filled) == 1 else RENAMED.get(name, name) for name in filled}
    with Session(f'{PREFIX}home') as scratch:
        for old, new in names.items():
            if old != new:
                scratch.run(f'DROP DATABASE IF EXISTS {identifier(new)}',
                            f'ALTER DATABASE {identifier(old)} RENAME TO {identifier(new)}')
        databases = [database for database in databases_of(scratch) if database['name'] in names.values()]
    if len(filled) > 1:
        listed = ', '.join(names.values())
        warn(f'The dump has several databases, which are now {listed}. The published URLs lead to db.')
    return databases


def give_to_application(database: dict) -> None:
    """What the dump's missing roles owned has fallen to postgres, and app-url would have no rights to it."""
    database['owner'] = 'slapstack_app'
    if not Path('keep-owners').exists():
        with Session('db') as session:
            session.run(*(row['statement'] for row in session.rows(sql_file('import-owners'))))


def copy(database: dict, into: str) -> None:
    dump = ['pg_dump', f'--encoding={database["encoding"]}', '--no-subscriptions', '--no-tablespaces',
            f'--dbname={url_of(database["name"])}']
    load = [*PSQL, '--set=ON_ERROR_STOP=on', f'--dbname={url_of(into)}', '--file=-', '--command=ANALYZE']
    with tempfile.TemporaryFile(dir='.') as errors:
        with subprocess.Popen(dump, stdout=subprocess.PIPE, stderr=errors) as source:
            target = subprocess.run(load, stdin=source.stdout, stdout=subprocess.DEVNULL, stderr=errors, env=LIVE)
        if target.returncode != 0 or source.returncode != 0:
            errors.seek(0)
            reason = errors.read(1000).decode(errors='replace')
            raise Failure(f'The database {database["name"]} does not load: {reason}')


class Transplant:
    def __init__(self, scratch: Session, live: Session, databases: list[dict]):
        self.scratch, self.live, self.databases = scratch, live, databases
        self.new_roles = []

    def drop_copies(self) -> None:
        for database in databases_of(self.live):
            if database['name'].startswith(PREFIX):
                self.live.run(f'DROP DATABASE {identifier(database["name"])} WITH (FORCE)')

    def undo(self) -> None:
        self.drop_copies()
        for name in self.new_roles:
            self.live.run(f'DROP ROLE {identifier(name)}')

    def create_roles(self) -> None:
        """A role that the live server has already stays as it is."""
        present = {row['name'] for row in self.live.rows('SELECT rolname AS name FROM pg_roles')}
        for role in self.scratch.rows(sql_file('import-roles')):
            if role['name'] not in present:
                self.live.run(role['creation'])
                self.new_roles.append(role['name'])
        memberships = ('SELECT pg_get_userbyid(roleid) AS role, pg_get_userbyid(member) AS member, admin_option '
                       'FROM pg_auth_members')
        for row in self.scratch.rows(memberships):
            if row['role'] in self.new_roles or row['member'] in self.new_roles:
                option = ' WITH ADMIN OPTION' if row['admin_option'] else ''
                self.live.run(f'GRANT {identifier(row["role"])} TO {identifier(row["member"])}{option}')

    def copy_all(self, upload: Path) -> None:
        for number, database in enumerate(self.databases):
            show_progress(upload, f'Loading the database {database["name"]}.')
            name = f'{PREFIX}{number}'
            self.live.run(creation_of({**database, 'name': name}))
            self.live.run(f'ALTER DATABASE {name} OWNER TO {database["owner"]}')
            copy(database, name)

    def settings(self) -> list[str]:
        names = [database['name'] for database in self.databases]
        targets = [f'ROLE {self.live.value(f"SELECT quote_ident({literal(name)})")}' for name in self.new_roles]
        return [f'ALTER {setting["target"]} {assignment(setting["name"], setting["value"])}'
                for setting in self.scratch.rows(sql_file('role-settings'))
                if setting['database'] in names or setting['target'] in targets]

    def swap(self) -> list[str]:
        """Renames all databases in one transaction. Returns the new names of those that were there."""
        names = [database['name'] for database in self.databases]
        old = {database['name']: f'{database["name"][:10]}_before_{database["oid"]}'
               for database in databases_of(self.live) if database['name'] in names}
        renames = [*old.items(), *((f'{PREFIX}{number}', name) for number, name in enumerate(names))]
        statements = [f'ALTER DATABASE {identifier(one)} RENAME TO {identifier(other)}' for one, other in renames]
        statements += self.settings()
        is_over = threading.Event()
        bouncer = threading.Thread(target=disconnect_clients, args=(list(old), is_over))
        bouncer.start()
        try:
            # The import counts as done only once the standbys have it.
            self.live.run('BEGIN', 'SET LOCAL synchronous_commit = on', *statements, 'COMMIT')
        except Failure:
            self.live.run('ROLLBACK')
            raise
        finally:
            is_over.set()
            bouncer.join()
        return list(old.values())


def disconnect_clients(names: list[str], is_over: threading.Event) -> None:
    """A renaming keeps new clients out, and waits a few seconds for the present ones to leave."""
    with Session('postgres', LIVE) as session:
        oids = ', '.join(['NULL', *(str(row['oid']) for row in databases_of(session) if row['name'] in names)])
        while not is_over.wait(0.05):
            session.run(f'SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE datid IN ({oids})')


def main(upload: Path) -> None:
    databases = name_databases()
    for database in databases:
        if database['name'] == 'db':
            give_to_application(database)
        if database['privileges']:
            warn(f'The rights to connect to the database {database["name"]} are the default ones now.')
    with Session(f'{PREFIX}home') as scratch, Session('postgres', LIVE) as live:
        if scratch.value('SELECT count(*) FROM pg_subscription') != '0':
            warn("The dump's subscriptions are left out. Make them again if you need them.")
        transplant = Transplant(scratch, live, databases)
        transplant.drop_copies()
        try:
            transplant.create_roles()
            transplant.copy_all(upload)
            replaced = transplant.swap()
        except Failure:
            transplant.undo()
            raise
        # The import has succeeded, whatever becomes of this tidying.
        for name in replaced:
            with suppress(Failure):
                if is_empty(name, LIVE):
                    live.run(f'DROP DATABASE {identifier(name)} WITH (FORCE)')
                    continue
            warn(f'The database that was there is kept as {name}. Drop it when you no longer need it.')


run_main(main)
