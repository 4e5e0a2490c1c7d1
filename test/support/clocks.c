// Moves the calendar of each process that preloads it, by the offset of the computer that it belongs to.
// libfaketime will not do: it is set through the environment, which partitions do not inherit, and a killed process
// leaves a semaphore behind, on which a later one with the same id fails.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <fcntl.h>
#include <stdint.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/time.h>
#include <time.h>
#include <unistd.h>

static const volatile int32_t *offset;
static int (*real_clock)(clockid_t, struct timespec *);

/** Returns n for a process of COMP-n, and 0 for any other process. */
static int own_computer(void) {
  char text[4096] = "";
  int file = open("/proc/self/cmdline", O_RDONLY);
  ssize_t length = read(file, text, sizeof text / 2);
  close(file);
  if (length < 0 || !getcwd(text + length, sizeof text / 2)) text[0] = 0;
  const char *name = memmem(text, sizeof text, "/COMP-", 6);
  return name ? name[6] - '0' : 0;
}

__attribute__((constructor)) static void start(void) {
  real_clock = dlsym(RTLD_NEXT, "clock_gettime");
  int file = open(OFFSETS_FILE, O_RDONLY);
  const int32_t *offsets = mmap(NULL, 4096, PROT_READ, MAP_SHARED, file, 0);
  close(file);
  if (offsets != MAP_FAILED) offset = offsets + own_computer();
}

int clock_gettime(clockid_t clock, struct timespec *moment) {
  if (!real_clock) start();
  int result = real_clock(clock, moment);
  if (offset && (clock == CLOCK_REALTIME || clock == CLOCK_REALTIME_COARSE)) moment->tv_sec += *offset;
  return result;
}

int gettimeofday(struct timeval *moment, void *zone) {
  struct timespec now;
  int result = clock_gettime(CLOCK_REALTIME, &now);
  TIMESPEC_TO_TIMEVAL(moment, &now);
  return result;
}

time_t time(time_t *copy) {
  struct timespec now;
  clock_gettime(CLOCK_REALTIME, &now);
  if (copy) *copy = now.tv_sec;
  return now.tv_sec;
}
