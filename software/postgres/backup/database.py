"""Writes the part of dump.sql that makes and fills one database."""
from collections import Counter

from failure import Failure
from script import DUMP_END, Entry, Script, connection_to, pieces_of
from session import Client, Session, identifier, literal, sql_file
from snapshot import Snapshot, using

LARGE_OBJECTS = {'name': 'pg_catalog.pg_largeobject_metadata', 'narrowest_column': 'oid'}
LOCALE_PROVIDERS = {'b': 'builtin', 'c': 'libc', 'i': 'icu'}


def grants_on(target: str, owner: str, privileges: list[dict] | None) -> str:
    """Returns the statements that set an object's privileges. With no list at all, the object keeps the defaults."""
    if privileges is None:
        return ''
    statements = [f'REVOKE ALL ON {target} FROM PUBLIC, {owner};']
    for each in privileges:
        option = ' WITH GRANT OPTION' if each['is_grantable'] else ''
        grant = f'GRANT {each["privilege"]} ON {target} TO {each["grantee"]}{option};'
        is_by_owner = each['grantor'] == owner
        statements.append(grant if is_by_owner else f'SET ROLE {each["grantor"]}; {grant} SET ROLE NONE;')
    return '\n'.join(statements) + '\n'


def properties_of(target: str, row: dict) -> str:
    comment = f'COMMENT ON {target} IS {literal(row["comment"])};\n' if row['comment'] else ''
    return f'ALTER {target} OWNER TO {row["owner"]};\n{comment}' + grants_on(target, row['owner'], row['privileges'])


def rows_with_privileges(session: Session, name: str) -> list[dict]:
    return session.rows(sql_file(name, privileges=sql_file('privileges')))


def creation_of(database: dict) -> str:
    provider = LOCALE_PROVIDERS.get(database['provider'], 'libc')
    options = {'ENCODING': database['encoding'], 'LC_COLLATE': database['collate'], 'LC_CTYPE': database['ctype']}
    if provider != 'libc':
        options['LOCALE_PROVIDER'] = provider
        options[f'{provider.upper()}_LOCALE'] = database['locale']
        options['ICU_RULES'] = database['rules']
    words = ' '.join(f'{key} {literal(value)}' for key, value in options.items() if value)
    return f'CREATE DATABASE {identifier(database["name"])} TEMPLATE template0 {words};\n'


def write_creation(script: Script, database: dict) -> None:
    name = database['name']
    elsewhere = 'template1' if name == 'postgres' else 'postgres'
    script.begin(Entry(name, 'DATABASE'))
    script.write(sql_file('load-make-room', name=identifier(name), text=literal(name),
                          enter=connection_to(name), leave=connection_to(elsewhere)))
    script.write(creation_of(database))
    script.add(Entry(name, 'DATABASE PROPERTIES'), properties_of(f'DATABASE {identifier(name)}', database))
    script.connect(name)


def write_large_objects(script: Script, reader: Session) -> None:
    """Writes the large objects, which pg_dump cannot read over a replication connection."""
    script.begin(Entry('large objects', 'BLOBS'))
    reader.send(b'\\set FETCH_COUNT 64\n')
    for line in reader.lines(sql_file('large-object-data')):
        script.write(line)
    reader.send(b'\\unset FETCH_COUNT\n')
    for row in rows_with_privileges(reader, 'large-objects'):
        script.add(Entry(row['oid'], 'LARGE OBJECT PROPERTIES'), properties_of(f'LARGE OBJECT {row["oid"]}', row))


def write_generating_table(script: Script, reader: Session, table: dict) -> None:
    def marking(kind: str) -> str:
        return sql_file('load-generated', kind=literal(kind), table=literal(table['name']),
                        generated=literal(table['generated']))

    script.begin(Entry(table['name'], 'TABLE DATA'))
    script.write(f'BEGIN;\n{marking("")}COPY {table["name"]} ({table["columns"]}) FROM stdin;\n')
    with using(table['name']):
        for line in reader.lines(f'COPY (SELECT {table["columns"]} FROM ONLY {table["name"]}) TO STDOUT'):
            script.write(line)
    script.write(f'\\.\n{marking("s")}COMMIT;\n')


def expectation(name: str, count: int) -> str:
    return f'CALL pg_temp.expect_rows({literal(name)}, {count});\n'


def content_query(view: str) -> str:
    return sql_file('view-content', view=view).strip()


class Content:
    """Writes pg_dump's output for one snapshot, with statements that help it to load and that verify the load."""

    def __init__(self, script: Script, snapshot: Snapshot):
        self.script = script
        self.snapshot = snapshot
        reader = snapshot.reader
        self.checks = reader.rows(sql_file('fragile-checks'))
        self.generating = [table for table in reader.rows(sql_file('fragile-columns'))
                           if snapshot.try_query(f'SELECT FROM ONLY {table["name"]} LIMIT 0') is not None]
        self.has_public = bool(reader.rows("SELECT oid FROM pg_namespace WHERE nspname = 'public'"))
        counted = sorted((each for each in snapshot.relations if each['is_counted']), key=lambda each: each['name'])
        tables = [each for each in counted if each['kind'] == 'r'] + [LARGE_OBJECTS]
        self.tables = Counter()
        for table, count in snapshot.count_tables(tables):
            self.tables[table.get('hashed_root') or table['name']] += count
        self.views = {each['name']: snapshot.try_query(f"SET LOCAL timezone = 'UTC'; {content_query(each['name'])}")
                      for each in counted if each['kind'] == 'm'}

    def write(self, source: str, database: dict) -> None:
        self.script.write(sql_file('load-expect-rows') + sql_file('load-expect-content'))
        if not self.has_public:
            self.script.write('DROP SCHEMA public;\n')
        if self.tables[LARGE_OBJECTS['name']]:
            write_large_objects(self.script, self.snapshot.reader)
        command = ['pg_dump', '--no-tablespaces', '--no-blobs', f'--snapshot={self.snapshot.id}',
                   f'--encoding={database["encoding"]}']
        command += [f'--exclude-table-data={table["name"]}' for table in self.generating]
        with Client(command, source) as dump:
            self.script.copy(self.around_rows(pieces_of(dump.output)), database['search_path'])
            dump.finish()
        self.write_ending()

    def around_rows(self, pieces):
        """Writes what belongs before and after the rows, as pg_dump's output reaches those places."""
        steps = [self.write_before_rows, self.write_after_rows]
        for piece in pieces:
            entry = piece.entry()
            if entry and steps and (entry.type == 'TABLE DATA') == (len(steps) == 2):
                steps.pop(0)()
            while steps and piece.match(DUMP_END):
                steps.pop(0)()
            yield piece

    def write_before_rows(self) -> None:
        for check in self.checks:
            self.script.add(Entry(check['title'], 'CHECK CONSTRAINT'), check['removal'])

    def write_after_rows(self) -> None:
        for table in self.generating:
            write_generating_table(self.script, self.snapshot.reader, table)
        self.script.add(Entry('all tables', 'ROW COUNTS'), ''.join(expectation(*each) for each in self.tables.items()))

    def write_ending(self) -> None:
        for check in self.checks:
            self.script.add(Entry(check['title'], 'CHECK CONSTRAINT'), f'{check["removal"]}\n{check["addition"]}')
        for name, content in self.views.items():
            if content is not None:
                check = f'CALL pg_temp.expect_content({literal(name)}, {literal(content_query(name))}, {literal(content)});'
                self.script.add(Entry(name, 'MATERIALIZED VIEW CONTENT'), check)


def check_names(snapshot: Snapshot, is_last_try: bool) -> None:
    """Fails if an object was renamed during the dump.

    No lock protects these names, and pg_dump would mix the old names with the new.
    """
    present = {row['oid']: row for row in snapshot.holder.rows(sql_file('names'))}
    for old in snapshot.reader.rows(sql_file('names')):
        new = present.get(old['oid'])
        # Only a new name for something that tables use is sure to spoil the dump.
        is_spoiling = new and new['name'] != old['name'] and old['kind'] != 'routine'
        if is_spoiling or (new != old and not is_last_try):
            raise Failure(f'The {old["kind"]} {old["name"]} was renamed during the dump. Run the backup again.')


def write_database(script: Script, snapshot: Snapshot, source: str, database: dict, is_last_try: bool) -> None:
    """Writes one database. `source` is the database that is read: that database itself, or a copy of it."""
    write_creation(script, database)
    with snapshot.reading():
        Content(script, snapshot).write(source, database)
    check_names(snapshot, is_last_try)
