"""Loads the dump on standard input into a new server, and warns of each object that it had to leave out."""
import re
import subprocess
import sys
import tempfile
from contextlib import suppress

from failure import Failure
from script import ESSENTIAL, FIRST_LINE, FORMAT, LAST_LINE, VERSION_LINE, Script, pieces_of
from session import PSQL, TEXT, major_version, warn

MARK = 'slapstack entry'
REPORT = re.compile(rf'^{MARK} (\d+)$|^(?:psql:\S+ )?(?:ERROR|FATAL|PANIC): +(\w{{5}}): (.*)', re.MULTILINE)

# These classes of SQLSTATE report trouble with the machine, such as a full disk, and not with the object.
MACHINE_TROUBLE = ('08', '53', '57', '58030', 'XX001', 'XX002')

# In these types of entry, these errors only follow from an earlier error in the object itself.
MISSING_OBJECT = ('42P01', '42704', '42883', '55000')
DEPENDENT = ('ACL', 'COMMENT', 'MATERIALIZED VIEW CONTENT')


def number_in(line: str, dump) -> int:
    """Returns the number in a header line of the dump, or 0 if the line is missing.

    The first backups were pg_dumpall's own output, which has no such line and counts as format 0.
    """
    found = re.search(line.format(r'(\d+)').encode(), dump.peek()[:200])
    return int(found[1]) if found else 0


class Load:
    def __init__(self, psql: subprocess.Popen):
        self.psql = psql
        self.entries = []
        self.is_complete = False

    def write(self, text: str) -> None:
        self.psql.stdin.write(text.encode(**TEXT))

    def pieces(self, dump):
        """Yields the dump's pieces. psql is told to announce each entry among its errors, to show whose they are."""
        database = 'postgres'
        for piece in pieces_of(dump):
            if entry := piece.entry():
                if entry.type == 'DATABASE':
                    database = entry.name
                self.write(f'\\warn {MARK} {len(self.entries)}\n')
                self.entries.append((database, entry))
            elif heading := piece.match(r'-- Database "(.*)" dump\n'):
                database = heading[1]
            self.is_complete |= not piece.is_rows and piece.text == LAST_LINE
            yield piece

    def feed(self, dump, version: int) -> None:
        if version == 0:
            Script(self.write).copy(self.pieces(dump))
        else:
            for piece in self.pieces(dump):
                self.write(piece.text)

    def errors_in(self, log: str):
        database, entry = 'postgres', None
        for number, state, message in REPORT.findall(log):
            if number:
                database, entry = self.entries[int(number)]
            else:
                yield database, entry, state, message


def describe(database: str, entry, message: str) -> str:
    if not entry:
        return f'{message}.'
    place = '' if entry.type in ('SETTING', 'SERVER SETTING', 'ROLES') else f' of the database {database}'
    if entry.type == 'MATERIALIZED VIEW CONTENT':
        return (f'A materialized view{place} was computed again, since a backup does not keep its rows: {message}. '
                'Refresh it in the active instance to have the same in both.')
    remedy = '' if entry.type in ESSENTIAL else ' No table loses a row by it. Mend or remove it in the active instance.'
    return f'The {entry}{place} was not restored in full: {message}.{remedy}'


def main(dump) -> None:
    version, source = number_in(FIRST_LINE, dump), number_in(VERSION_LINE, dump)
    if version > FORMAT:
        raise Failure(f'This backup has format {version}, and this slapstack reads formats up to {FORMAT}. '
                      'Upgrade slapstack on this computer.')

    with tempfile.TemporaryFile(dir='.') as errors:
        command = [*PSQL, '--set=ON_ERROR_STOP=on', '--set=VERBOSITY=verbose']
        psql = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=errors)
        load = Load(psql)
        # When psql stops early, its own message says why.
        with suppress(BrokenPipeError):
            load.feed(dump, version)
        psql.communicate()
        errors.seek(0)
        log = errors.read().decode(errors='replace')

    problems = {}
    is_fatal = psql.returncode != 0
    for database, entry, state, message in load.errors_in(log):
        is_fatal |= state.startswith(MACHINE_TROUBLE)
        is_consequence = problems and entry and entry.type in DEPENDENT and state in MISSING_OBJECT
        if not is_consequence:
            problems.setdefault((database, entry), describe(database, entry, message))

    if is_fatal and source > major_version():
        raise Failure(f'This backup of PostgreSQL {source} does not load into version {major_version()}. '
                      f'Install version {source} or a later one on this computer.')
    if is_fatal:
        raise Failure('\n'.join(list(problems.values())[-5:]) or log[-2000:])
    if version > 0 and not load.is_complete:
        raise Failure('The dump ends early. Use another backup.')
    for text in problems.values():
        warn(text)


try:
    main(open(sys.stdin.fileno(), 'rb', buffering=1 << 16))
except (Failure, OSError) as error:
    sys.exit(str(error))
