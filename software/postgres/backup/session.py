"""Talks to the server through psql and pg_dump, which find its socket through the environment."""
import json
import re
import secrets
import subprocess
import tempfile
from pathlib import Path
from typing import Optional
from urllib.parse import quote

from failure import Failure

PSQL = ['psql', '--no-psqlrc', '--quiet', '--tuples-only', '--no-align']

# Each database has an encoding of its own. With these options, all bytes pass through Python unchanged.
TEXT = {'encoding': 'utf-8', 'errors': 'surrogateescape'}


def warn(text: str) -> None:
    """Prints a warning on one line. engine.sh passes each line on as a warning of the backup."""
    print(text.replace('\n', ' ').encode(**TEXT).decode(errors='replace'), flush=True)


def major_version() -> int:
    return int(Path('data/PG_VERSION').read_text())


def literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def url_of(database: str) -> str:
    """Returns a database's URL, in which no name can be taken for an option or for psql's syntax."""
    return 'postgresql:///' + quote(database, safe='', **TEXT)


def sql_file(name: str, /, **values: str) -> str:
    """Reads sql/NAME.sql without its comments, and puts each value in the place of its {{key}}."""
    text = (Path(__file__).parent / 'sql' / f'{name}.sql').read_text(encoding='utf-8')
    text = re.sub(r'^ *--.*\n', '', text, flags=re.MULTILINE)
    return re.sub(r'\{\{(\w+)\}\}', lambda match: values[match[1]], text)


class Client:
    """A running psql or pg_dump.

    It connects as a replication client, which may also run SQL. Those have slots of their own, max_wal_senders, so they
    get in when applications hold all of max_connections. The slots reserved for superusers would not do, since the
    published user is one. Where no such slot is free, it connects as usual.
    """

    def __init__(self, command: list[str], database: str, first_input: bytes = b'', environment: Optional[dict] = None):
        for kind in ('?replication=database', ''):
            self.errors = tempfile.TemporaryFile(dir='.')
            self.process = subprocess.Popen(
                [*command, f'--dbname={url_of(database)}{kind}'],
                stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=self.errors, bufsize=1 << 16, env=environment)
            self.output = self.process.stdout
            self.send(first_input)
            if self.output.peek():
                return
            self.process.wait()
        raise self.failure()

    def send(self, data: bytes) -> None:
        try:
            self.process.stdin.write(data)
            self.process.stdin.flush()
        except BrokenPipeError:
            # The caller reaches the end of the client's output, and then reports the client's own message.
            pass

    def failure(self) -> Failure:
        self.process.wait()
        self.errors.seek(0)
        return Failure(self.errors.read().decode(errors='replace').strip()[-2000:])

    def finish(self) -> None:
        if self.process.wait() != 0:
            raise self.failure()

    def __enter__(self):
        return self

    def __exit__(self, *_exception):
        self.process.terminate()
        self.process.wait()


class Session(Client):
    """One connection, for one statement after another."""

    def __init__(self, database: str, environment: Optional[dict] = None):
        self.mark = secrets.token_hex()
        self.row_count = 0
        super().__init__(PSQL, database, first_input=b'\\echo\n', environment=environment)
        self.output.readline()

    def __exit__(self, *_exception):
        # A client that disconnects cleanly leaves no complaint in the server's log.
        self.process.communicate()

    def lines(self, statement: str):
        statement = statement.rstrip(';\n')
        ending = f'\\echo {self.mark} :SQLSTATE :ROW_COUNT\n\\echo :LAST_ERROR_MESSAGE\n\\echo {self.mark}\n'
        self.send(f'{statement};\n{ending}'.encode(**TEXT))
        while not (line := self.read_line()).startswith(self.mark):
            yield line
        _mark, state, count = line.split()
        self.row_count = int(count)
        message = ''.join(iter(self.read_line, f'{self.mark}\n'))
        if state != '00000':
            raise Failure(message.strip(), state)

    def read_line(self) -> str:
        line = self.output.readline()
        if not line:
            raise self.failure()
        return line.decode(**TEXT)

    def run(self, *statements: str) -> str:
        return ''.join(line for statement in statements for line in self.lines(statement))

    def value(self, query: str) -> str:
        return self.run(query).removesuffix('\n')

    def rows(self, query: str) -> list[dict]:
        query = query.rstrip(';\n')
        return json.loads(self.run(f"SELECT coalesce(json_agg(found), '[]') FROM ({query}) AS found"))
