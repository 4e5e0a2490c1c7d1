"""Takes a snapshot in which every table can be read.

TRUNCATE and the commands that rewrite a table are not MVCC-safe: to an older snapshot the table looks empty. pg_dump
takes its snapshot first and its locks afterwards, so it dumps no rows of a table that changed in between. Here one
session takes the locks first, and another then takes the snapshot, which pg_dump shares.
"""
import threading
import time
from contextlib import contextmanager

from failure import Failure
from session import Session, sql_file

LOCK_TIMEOUT = '55P03'
DEADLOCK = '40P01'
MISSING_TABLE = '42P01'
MISSING_SCHEMA = '3F000'
CONFLICTS = (LOCK_TIMEOUT, DEADLOCK, MISSING_TABLE, MISSING_SCHEMA)

# pg_dump reads these catalogs before it locks any table, and few other sessions read them.
CATALOGS = ('pg_extension', 'pg_am')

# The server's table of locks must also hold those of pg_dump, which takes one for every table.
MOST_LOCKS = 2000

# These times are in seconds. The longest wait is shorter than the default of deadlock_timeout.
RETRY_SECONDS = 600
SHORTEST_WAIT = 0.1
LONGEST_WAIT = 0.8
POLL = 0.02


class Busy(Failure):
    """Another transaction was in the way. Nothing is wrong, and the next try may succeed."""

    def __init__(self, name: str):
        super().__init__(f'{name} stayed locked or kept changing for {RETRY_SECONDS // 60} minutes. '
                         'Look in pg_stat_activity and pg_prepared_xacts for the transaction that holds it.')


@contextmanager
def using(name: str):
    try:
        yield
    except Failure as failure:
        if failure.state in CONFLICTS:
            raise Busy(name) from failure
        raise


class Snapshot:
    def __init__(self, holder: Session, reader: Session):
        self.holder = holder
        self.reader = reader
        self.id = ''
        self.relations = []
        self.unlockable = set()

    def lock(self, relation: dict, seconds: float) -> None:
        """Locks a relation by preparing a query on it, since LOCK accepts only some kinds of relations."""
        with using(relation['name']):
            self.holder.run(f'SET lock_timeout = {max(1, round(seconds * 1000))}', 'SAVEPOINT locking')
            try:
                self.holder.run(f'PREPARE locking AS SELECT FROM ONLY {relation["name"]}', 'DEALLOCATE locking')
            except Failure as failure:
                if relation['kind'] != 'v' or failure.state in CONFLICTS:
                    raise
                # No query on this view works, as when the view selects from itself.
                self.holder.run('ROLLBACK TO locking')
                self.unlockable.add(relation['oid'])
            self.holder.run('RELEASE locking')

    def take(self, attempt: int, deadline: float) -> None:
        """Locks the relations, and then takes the snapshot.

        Only the first lock is awaited for long, while no other is held. So a migration never meets a deadlock here.
        """
        self.unlockable.clear()
        self.holder.run('BEGIN')
        wait = deadline - time.monotonic()
        while True:
            self.reader.run('BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY')
            self.relations = self.reader.rows(sql_file('relations'))
            held = self.holder.rows('SELECT relation FROM pg_locks WHERE pid = pg_backend_pid()')
            settled = self.unlockable | {lock['relation'] for lock in held}
            unlocked = [relation for relation in self.relations[:MOST_LOCKS] if relation['oid'] not in settled]
            if not unlocked:
                break
            self.reader.run('ROLLBACK')
            if time.monotonic() > deadline:
                raise Busy(unlocked[0]['name'])
            for relation in unlocked:
                self.lock(relation, wait)
                wait = min(SHORTEST_WAIT * attempt, LONGEST_WAIT)
        self.id = self.reader.value('SELECT pg_export_snapshot()')
        self.reader.run(f'SET LOCAL lock_timeout = {round(LONGEST_WAIT * 1000)}',
                        f'LOCK {", ".join(CATALOGS)} IN ACCESS SHARE MODE')

    def release(self) -> None:
        self.holder.run('ROLLBACK')
        self.reader.run('ROLLBACK')

    def count_tables(self, tables: list[dict]):
        """Yields each table with its number of rows.

        COPY does the counting, since a query would lock a table's indexes and evaluate their expressions, which can
        wait or fail.
        """
        self.reader.run('SAVEPOINT counting')
        for number, table in enumerate(tables, start=1):
            columns = f'({table["narrowest_column"]})' if table['narrowest_column'] else ''
            with using(table['name']):
                self.reader.run(f"COPY {table['name']} {columns} TO '/dev/null'")
            yield table, self.reader.row_count
            # The rollback releases the locks, for which the server has limited room.
            if number % 100 == 0:
                self.reader.run('ROLLBACK TO counting')
        self.reader.run('ROLLBACK TO counting', 'RELEASE counting')

    def check_unlocked(self) -> None:
        """Raises Busy if one of the tables past MOST_LOCKS has changed since the snapshot.

        A table that was truncated or rewritten has a new file, which puts it among the tables that the next try locks.
        """
        unlocked = [table for table in self.relations[MOST_LOCKS:] if table['kind'] == 'r']
        if not unlocked:
            return
        present = {(each['oid'], each['name'], each['file']) for each in self.holder.rows(sql_file('relations'))}
        for table in unlocked:
            if (table['oid'], table['name'], table['file']) not in present:
                raise Busy(table['name'])

    def try_query(self, query: str) -> str | None:
        """Returns a query's value, or None if the query fails. The savepoint also releases the query's locks."""
        self.reader.run('SAVEPOINT trying')
        try:
            return self.reader.value(query)
        except Failure:
            return None
        finally:
            self.reader.run('ROLLBACK TO trying', 'RELEASE trying')

    def let_readers_pass(self) -> None:
        """Ends a wait that the server would not notice.

        A migration queues behind the holder's lock, and a reader of the snapshot behind the migration, while the holder
        waits for that reader. The server solves such a cycle by moving the reader up the queue, but only if it sees the
        whole of it. So for a moment the holder waits for a lock that the readers have.
        """
        for catalog in CATALOGS:
            self.holder.run('SAVEPOINT passing', 'SET LOCAL deadlock_timeout = 1', 'SET LOCAL lock_timeout = 20')
            try:
                self.holder.run(f'LOCK {catalog} IN ACCESS EXCLUSIVE MODE')
            except Failure as failure:
                # A deadlock means that the migration has read this catalog too, so only another catalog can help.
                if failure.state == DEADLOCK and catalog != CATALOGS[-1]:
                    continue
                if failure.state != LOCK_TIMEOUT:
                    raise
            finally:
                self.holder.run('ROLLBACK TO passing', 'RELEASE passing')
            return

    def has_waiting_reader(self) -> bool:
        self.holder.run('SELECT pg_stat_clear_snapshot()')
        return bool(self.holder.rows("""
            SELECT pid FROM pg_stat_activity WHERE wait_event_type = 'Lock' AND datname = current_database()
            AND application_name = current_setting('application_name')"""))

    @contextmanager
    def reading(self):
        """Lets waiting readers pass a migration. All reading of the snapshot must happen inside this context."""
        done = threading.Event()
        failures = []

        def watch():
            try:
                while not done.wait(POLL):
                    if self.has_waiting_reader():
                        self.let_readers_pass()
            except Failure as failure:
                failures.append(failure)
                # With the locks gone, the migration and then the readers go on.
                self.holder.send(b'ROLLBACK;\n')

        watcher = threading.Thread(target=watch)
        watcher.start()
        try:
            yield
        finally:
            done.set()
            watcher.join()
        with using('A table'):
            if failures:
                raise failures[0]
            # This statement fails if the holder's session was ended, and its locks with it.
            self.holder.run('SELECT')
        self.check_unlocked()


def with_snapshot(database: str, work) -> None:
    """Calls `work` with a snapshot, and again with a new one for as long as other transactions are in the way."""
    deadline = time.monotonic() + RETRY_SECONDS
    with Session(database) as holder, Session(database) as reader:
        snapshot = Snapshot(holder, reader)
        attempt = 1
        while True:
            started = None
            try:
                snapshot.take(attempt, deadline)
                started = time.monotonic()
                return work(snapshot)
            except Busy:
                # Time spent dumping is not time spent waiting, so the first two dumps do not count.
                if started and attempt < 3:
                    deadline += time.monotonic() - started
                if time.monotonic() > deadline:
                    raise
                snapshot.release()
                attempt += 1
