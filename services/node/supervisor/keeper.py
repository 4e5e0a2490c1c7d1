"""Runs one executable of a partition, and ends all its descendants before it runs again or stops.

Usage: keeper.py STATUS_FILE service|script COMMAND...

It is Python because Node.js cannot become a subreaper, and supervisord needs Python anyway. As a subreaper it inherits
every orphan below it, so it signals its own children, whose ids cannot be reused before it has collected them. The one
exception is end_strays.

In the partition of an active replica it runs nothing past the deadline that the agent has set, by the machine's own clock.
"""
import ctypes
import fcntl
import math
import os
import signal
import sys
import time

PR_SET_PDEATHSIG = 1
PR_SET_CHILD_SUBREAPER = 36
AWAITED = {signal.SIGTERM, signal.SIGCHLD}

# In seconds.
STOP_GRACE = 60
LEFTOVER_GRACE_ON_STOP = 10
LEFTOVER_GRACE_ON_EXIT = 3
FIRST_DELAY = 0.25
LONGEST_DELAY = 30
STEADY_AFTER = 60
LEASE_POLL = 0.25
IDLE_POLL = 1


def processes(file: str):
    """Yields the id of each process, with that file of its folder in /proc."""
    for pid in filter(str.isdigit, os.listdir("/proc")):
        try:
            with open(f"/proc/{pid}/{file}", "rb") as stream:
                yield int(pid), stream.read()
        except OSError:
            continue


def own_children() -> dict[int, int]:
    """Maps each to its process group."""
    fields = ((pid, stat.rpartition(b")")[2].split()) for pid, stat in processes("stat") if stat)
    return {pid: int(stat[2]) for pid, stat in fields if int(stat[1]) == os.getpid()}


def send(pid: int, number: int) -> None:
    try:
        os.kill(pid, number)
    except (ProcessLookupError, PermissionError):
        pass


def is_of_partition(pid: int) -> bool:
    """Anybody can copy a mark. A partition with a user of its own owns its folder, and can run as nobody else."""
    try:
        owner = os.stat(os.environ["HOME"]).st_uid
        if owner == os.getuid():
            return True
        with open(f"/proc/{pid}/status", "rb") as stream:
            return any(line.split()[:2] == [b"Uid:", b"%d" % owner] for line in stream)
    except OSError:
        return False


def signal_marked(mark: bytes, number: int) -> bool:
    """Returns whether there were any. Each is signalled as it is found, since its id may be another's by the end."""
    found = False
    for pid, environment in processes("environ"):
        if mark in environment.split(b"\0") and is_of_partition(pid):
            send(pid, number)
            found = True
    return found


def end_strays(mark: bytes) -> None:
    """What a keeper that was killed has left behind is known only by the mark in its environment."""
    number, deadline = signal.SIGTERM, time.monotonic() + LEFTOVER_GRACE_ON_STOP
    while signal_marked(mark, number):
        number = signal.SIGKILL if time.monotonic() > deadline else 0
        time.sleep(0.05)


class Keeper:
    def __init__(self, status_file: str, command: list[str]):
        self.status_file = status_file
        self.command = command
        self.main = None
        self.stopping = False
        self.has_children = False
        self.exits = 0
        self.exited_at = 0
        self.cause = ""
        folder, name = os.path.split(status_file)
        self.lease_link = os.path.join(folder, f"{name.partition('.')[0]}.lease")
        self.was_fenced = False
        self.is_published = True

    def lease_left(self) -> float:
        try:
            return float(os.readlink(self.lease_link)) - time.clock_gettime(time.CLOCK_BOOTTIME)
        except FileNotFoundError:
            return math.inf

    def await_lease(self) -> bool:
        """Returns whether it may start."""
        while not self.stopping and self.lease_left() <= 0:
            self.wait(0.02)
        self.was_fenced = False
        return not self.stopping

    def limit_to_lease(self, seconds: float) -> float:
        """Kills all at once if the lease has ended. Returns how long to wait before the next look."""
        left = self.lease_left()
        if left > 0:
            return min(seconds, left, IDLE_POLL if math.isinf(left) else LEASE_POLL)
        self.was_fenced = True
        if not self.has_children:
            return min(seconds, LEASE_POLL)
        if self.main:
            send(-self.main, signal.SIGKILL)
        for pid in own_children():
            send(pid, signal.SIGKILL)
        return 0.01

    def publish(self) -> None:
        """A full disk must not end the service, so a failure is only tried again later."""
        running = "true" if self.main else "false"
        try:
            with open(f"{self.status_file}.new", "w") as stream:
                stream.write(
                    f'{{"running": {running}, "since": {time.time() * 1000:.0f}, "exits": {self.exits},'
                    f' "exitedAt": {self.exited_at:.0f}, "cause": "{self.cause}"}}'
                )
            os.rename(f"{self.status_file}.new", self.status_file)
            self.is_published = True
        except OSError:
            self.is_published = False

    def say(self, text: str) -> None:
        try:
            os.write(1, f"[slapstack {time.strftime('%FT%TZ', time.gmtime())}] {text}\n".encode())
        except OSError:
            pass

    def start(self) -> None:
        environment = {**os.environ, "SLAPSTACK_KEPT_AS": self.status_file}
        inherited_ignores = (signal.SIGPIPE, signal.SIGXFSZ)
        self.main = os.posix_spawnp(
            self.command[0], self.command, environment, setsid=True, setsigmask=(), setsigdef=inherited_ignores
        )
        self.has_children = True
        self.publish()

    def wait(self, seconds: float) -> None:
        """Waits for a signal, and collects the children that have ended."""
        if not self.is_published:
            self.publish()
        received = signal.sigtimedwait(AWAITED, max(self.limit_to_lease(seconds), 0))
        self.stopping |= bool(received and received.si_signo == signal.SIGTERM)
        try:
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                if ended[0] == self.main:
                    self.main = None
                    code = os.waitstatus_to_exitcode(ended[1])
                    self.cause = f"exited with status {code}" if code >= 0 else f"was ended by signal {-code}"
        except ChildProcessError:
            self.has_children = False

    def end_all(self, grace: float) -> None:
        told_group, told = self.main, set()
        if self.main:
            send(-self.main, signal.SIGTERM)
        deadline = time.monotonic() + STOP_GRACE
        while self.has_children:
            if not self.main:
                deadline = min(deadline, time.monotonic() + grace)
            for pid, group in own_children().items():
                if time.monotonic() > deadline:
                    send(pid, signal.SIGKILL)
                elif group != told_group and pid not in told:
                    send(pid, signal.SIGTERM)
                    told.add(pid)
            self.wait(0.1)

    def run_script(self) -> None:
        if not self.await_lease():
            return
        self.start()
        while self.has_children and not self.stopping:
            self.wait(3600)
        if not self.main:
            self.say(f"It {self.cause}.")

    def run_service(self) -> None:
        while self.await_lease():
            started = time.monotonic()
            self.start()
            while self.main and not self.stopping:
                self.wait(3600)
            if self.stopping:
                return
            if self.was_fenced or self.lease_left() <= 0:
                self.end_all(0)
                self.say("It was stopped, since its lease has ended.")
                self.publish()
                continue
            self.exits = 1 if time.monotonic() - started > STEADY_AFTER else self.exits + 1
            self.exited_at = time.time() * 1000
            delay = min(LONGEST_DELAY, FIRST_DELAY * 2 ** min(self.exits - 1, 16))
            self.say(f"It {self.cause}, and starts again in {delay:g} s.")
            self.publish()
            self.end_all(LEFTOVER_GRACE_ON_EXIT)
            resume = time.monotonic() + delay
            while not self.stopping and time.monotonic() < resume:
                self.wait(resume - time.monotonic())


def main(status_file: str, kind: str, *command: str) -> None:
    prctl = ctypes.CDLL(None).prctl
    prctl(PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    # Without supervisord the service has no log, and the next supervisord would start a second copy.
    prctl(PR_SET_PDEATHSIG, signal.SIGTERM, 0, 0, 0)

    # The lock waits for an earlier keeper. Its file is empty unless that one was killed.
    with open(f"{status_file}.lock", "ab", buffering=0) as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        signal.pthread_sigmask(signal.SIG_BLOCK, AWAITED)
        if os.fstat(lock.fileno()).st_size:
            end_strays(os.fsencode(f"SLAPSTACK_KEPT_AS={status_file}"))
        lock.truncate(1)

        keeper = Keeper(status_file, list(command))
        try:
            keeper.run_service() if kind == "service" else keeper.run_script()
        finally:
            keeper.end_all(LEFTOVER_GRACE_ON_STOP)
        keeper.publish()
        lock.truncate(0)


if __name__ == "__main__":
    main(*sys.argv[1:])
