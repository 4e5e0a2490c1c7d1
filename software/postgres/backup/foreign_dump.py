"""Loads a dump that was made elsewhere into a scratch server, where whatever it does harms nothing."""
import itertools
import locale
import re
import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from pathlib import Path

from dump_file import DumpFile, run_main, show_progress
from failure import Failure
from script import FIRST_LINE
from session import PSQL, Session, warn

# A dump of one database that does not create it is loaded into this one.
DEFAULT_DATABASE = 'slapstack_unnamed'
OWN_FORMAT = FIRST_LINE.partition('{}')[0].encode()
COPY = re.compile(rb'COPY .* FROM stdin;\s*$')
HEADING = re.compile(rb'-- PostgreSQL database (cluster )?dump( complete)?\s*$')
RESTRICTION = re.compile(rb'\\(un)?restrict \w+\s*$')
DATABASE = re.compile(rb'CREATE DATABASE .* WITH TEMPLATE = template0 ')
LOCALE = re.compile(rb"\b(LOCALE|LC_COLLATE|LC_CTYPE) = '([\w.@ -]*)'")
ERROR = re.compile(r'^(?:psql:\S+ )?(?:ERROR|FATAL|PANIC): +\w{5}: (.*)'
                   r'(?:(?s:.*?)^(?:psql:\S+ )?STATEMENT: +(.*))?', re.MULTILINE)

MISSING_ROLE = re.compile(r'role "(.*)" does not exist')
OF_RIGHTS = re.compile(r'(ALTER|GRANT|REVOKE|SET|COMMENT ON POLICY|CREATE POLICY|CREATE USER MAPPING) ')
# These statements, with these errors, lose nothing: they are about the server that the dump came from, or clear the
# way.
HARMLESS = [(re.compile(statement), re.compile(message)) for statement, message in (
    (r'CREATE (ROLE|SCHEMA public)\b', r'already exists'),
    (r'SET ', r'unrecognized configuration parameter|"default_tablespace"'),
    (r'(CREATE|ALTER) TABLESPACE ', r''),
    (r'DROP |ALTER (FOREIGN )?TABLE .* DROP |SELECT pg_catalog.lo_unlink', r'does not exist|cannot (be )?drop'),
)]


def with_installed_locale(match: re.Match) -> bytes:
    try:
        locale.setlocale(locale.LC_COLLATE, match[2].decode())
        return match[0]
    except locale.Error:
        warn(f'The locale {match[2].decode()} is not installed here, so text is sorted by C.UTF-8 instead.')
        return match[1] + b" = 'C.UTF-8'"


def prepared(lines):
    """Yields the lines for psql, which goes on after an error so that missing roles do not stop it."""
    unfinished = 0
    first = next(lines, b'')
    # A dump that has been through Windows has a carriage return added to every line, also inside its strings.
    is_crlf = first.endswith(b'\r\n')
    lines = itertools.chain([first], lines)
    lines = (line[:-2] + b'\n' if is_crlf and line.endswith(b'\r\n') else line for line in lines)
    for line in lines:
        if COPY.match(line):
            # After a COPY that fails, psql would run the rows as SQL.
            yield b'\\set ON_ERROR_STOP on\n' + line
            for row in lines:
                yield row
                if row.rstrip(b'\r\n') == b'\\.':
                    break
            else:
                raise Failure('The dump ends in the middle of a table. Make it again.')
            yield b'\n\\set ON_ERROR_STOP off\n'
        elif DATABASE.match(line):
            yield LOCALE.sub(with_installed_locale, line)
        elif not RESTRICTION.match(line):
            if heading := HEADING.match(line):
                unfinished += -1 if heading[2] else 1
            yield line
    if unfinished > 0:
        raise Failure('The dump ends early: a heading "database dump" has no "database dump complete". Make it again.')


def with_progress(lines, dump: DumpFile, upload: Path):
    shown_at = 0.0
    for number, line in enumerate(lines):
        if number % 1000 == 0 and time.monotonic() - shown_at > 1:
            shown_at = time.monotonic()
            show_progress(upload, f'Reading the dump: {dump.share_read():.0%}.')
        yield line


def feed(command: list[str], lines, **streams) -> int:
    with subprocess.Popen(command, stdin=subprocess.PIPE, **streams) as process:
        # When the program stops early, its own message says why.
        with suppress(BrokenPipeError), process.stdin:
            process.stdin.writelines(lines)
    return process.returncode


def check(log: str, status: int) -> None:
    missing = set()
    for message, statement in ERROR.findall(log):
        role = MISSING_ROLE.fullmatch(message)
        if role and OF_RIGHTS.match(statement):
            missing.add(role[1])
        elif not any(kind.match(statement) and error.search(message) for kind, error in HARMLESS):
            raise Failure(f'The dump does not load: {message}.')
    if status != 0:
        raise Failure(f'The dump does not load: {log[-1000:]}')
    if missing:
        names = ', '.join(sorted(missing))
        warn(f'These roles are not in the dump, so their rights and policies are left out: {names}.')


def load_foreign(lines) -> None:
    with Session('postgres') as server:
        server.run('CREATE ROLE slapstack_app', f'CREATE DATABASE {DEFAULT_DATABASE}')
    command = [*PSQL, '--echo-errors', '--set=VERBOSITY=verbose', f'--dbname={DEFAULT_DATABASE}']
    with tempfile.TemporaryFile(dir='.') as errors:
        status = feed(command, prepared(lines), stdout=subprocess.DEVNULL, stderr=errors)
        errors.seek(0)
        check(errors.read().decode(errors='replace'), status)


def load_backup(lines) -> None:
    importer = [sys.executable, '-B', '-s', '-X', 'utf8', str(Path(__file__).with_name('importer.py'))]
    if feed(importer, lines) != 0:
        raise Failure('The backup does not load.')
    # transplant.py leaves the owners of a backup as they are.
    Path('keep-owners').touch()


def main(upload: Path) -> None:
    with DumpFile(upload) as dump:
        lines = with_progress(dump.lines(), dump, upload)
        first = next(lines, b'')
        lines = itertools.chain([first], lines)
        load = load_backup if first.startswith(OWN_FORMAT) else load_foreign
        load(lines)
        dump.finish()


run_main(main)
