"""Turns an uploaded dump of any format into lines of SQL."""
import codecs
import io
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from contextlib import ExitStack, suppress
from pathlib import Path

from failure import Failure

DECOMPRESSORS = {b'\x1f\x8b': 'gzip', b'\x28\xb5\x2f\xfd': 'zstd'}
HEAD_BYTES = 512
TAR_MAGIC_AT = 257
PG_RESTORE = ['pg_restore', '--file=-']


def show_progress(upload: Path, text: str) -> None:
    """The export passes this file's text on to whoever waits for the import."""
    temporary = upload.with_name('progress.tmp')
    temporary.write_text(text, encoding='utf-8', errors='replace')
    temporary.replace(upload.with_name('progress'))


class DumpFile:
    """A pipeline of the programs that unpack a dump. `finish` fails if any of them has."""

    def __init__(self, path: Path):
        self.cleanup = ExitStack()
        self.file = self.cleanup.enter_context(path.open('rb'))
        self.programs = []
        self.sql = self.unpacked(self.file)

    def __enter__(self):
        return self

    def __exit__(self, *_exception):
        for process, _errors in self.programs:
            process.kill()
            process.wait()
        self.cleanup.close()

    def share_read(self) -> float:
        return os.lseek(self.file.fileno(), 0, os.SEEK_CUR) / max(1, os.fstat(self.file.fileno()).st_size)

    def finish(self) -> None:
        for process, errors in self.programs:
            if process.wait() != 0:
                errors.seek(0)
                raise Failure(f'The dump cannot be read: {errors.read().decode(errors="replace").strip()[-1000:]}')

    def unpacked(self, stream):
        head = stream.peek(HEAD_BYTES)
        for magic, program in DECOMPRESSORS.items():
            if head.startswith(magic) and not self.programs:
                return self.unpacked(self.run([program, '--decompress', '--stdout'], stream))
        if head.startswith(b'PGDMP'):
            return self.run(PG_RESTORE, stream)
        if head[TAR_MAGIC_AT:].startswith(b'ustar'):
            return self.from_archive(stream)
        return stream

    def from_archive(self, stream):
        """Reads a folder that was sent as a tar archive. pg_dump's own tar format is such a folder too."""
        folder = Path('unpacked')
        folder.mkdir()
        self.run(['tar', '--extract', '--no-same-owner', '--no-same-permissions', '--directory', str(folder)], stream)
        self.finish()
        found = [*folder.rglob('toc.dat'), *folder.rglob('dump.sql')]
        if len(found) != 1:
            raise Failure('The folder must hold one dump: the toc.dat of pg_dump, or the dump.sql of a backup.')
        if found[0].name == 'toc.dat':
            return self.run([*PG_RESTORE, '--format=directory', str(found[0].parent)])
        self.file = self.cleanup.enter_context(found[0].open('rb'))
        return self.file

    def run(self, command: list[str], source=None):
        errors = self.cleanup.enter_context(tempfile.TemporaryFile(dir='.'))
        stdin = subprocess.PIPE if source else subprocess.DEVNULL
        process = subprocess.Popen(command, stdin=stdin, stdout=subprocess.PIPE, stderr=errors)
        self.programs.append((process, errors))

        def feed():
            # A program that stops reading says why itself. The rest is read all the same, so that its checksum is
            # checked.
            with suppress(BrokenPipeError), process.stdin:
                shutil.copyfileobj(source, process.stdin)
            while source.read(1 << 16):
                pass

        if source:
            threading.Thread(target=feed, daemon=True).start()
        return process.stdout

    def lines(self):
        """Yields the SQL. PowerShell writes what it is given as UTF-16, and some editors add a byte order mark."""
        head = self.sql.peek(HEAD_BYTES)
        if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            try:
                yield from (line.encode() for line in io.TextIOWrapper(self.sql, encoding='utf-16', newline='\n'))
            except UnicodeError as error:
                raise Failure(f'The dump is damaged UTF-16: {error}.') from error
            return
        if head.startswith(codecs.BOM_UTF8):
            self.sql.read(len(codecs.BOM_UTF8))
        yield from self.sql


def run_main(main) -> None:
    try:
        main(Path(sys.argv[1]))
    except (Failure, OSError) as error:
        sys.exit(str(error))
