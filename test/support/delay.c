// Holds every packet that is routed to a TUN device for some milliseconds, and then hands it back to the kernel.
// Not every kernel has netem. Usage: delay DEVICE MILLISECONDS
#define _GNU_SOURCE
#include <fcntl.h>
#include <linux/if.h>
#include <linux/if_tun.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <time.h>
#include <unistd.h>

#define SLOTS 16384
#define NS_PER_SECOND 1000000000LL

static struct {
  long long due;
  ssize_t length;
  char bytes[2048];
} queue[SLOTS];

static long long now(void) {
  struct timespec time;
  clock_gettime(CLOCK_MONOTONIC, &time);
  return time.tv_sec * NS_PER_SECOND + time.tv_nsec;
}

int main(int count, char **arguments) {
  struct ifreq request = {.ifr_flags = IFF_TUN | IFF_NO_PI};
  if (count != 3) return 2;
  strncpy(request.ifr_name, arguments[1], IFNAMSIZ - 1);
  long long delay = atoll(arguments[2]) * 1000000;
  int device = open("/dev/net/tun", O_RDWR | O_NONBLOCK);
  if (device < 0 || ioctl(device, TUNSETIFF, &request) < 0) {
    perror("delay");
    return 1;
  }

  unsigned long first = 0, next = 0;
  for (;;) {
    struct pollfd input = {device, next - first < SLOTS ? POLLIN : 0, 0};
    long long wait = first == next ? NS_PER_SECOND : queue[first % SLOTS].due - now();
    struct timespec timeout = {wait / NS_PER_SECOND, wait % NS_PER_SECOND};
    if (wait > 0) ppoll(&input, 1, &timeout, NULL);
    while (next - first < SLOTS) {
      ssize_t length = read(device, queue[next % SLOTS].bytes, sizeof queue[0].bytes);
      if (length <= 0) break;
      queue[next % SLOTS].length = length;
      queue[next++ % SLOTS].due = now() + delay;
    }
    for (; first < next && queue[first % SLOTS].due <= now(); first++) {
      // A packet that the kernel refuses is lost, as on any network.
      if (write(device, queue[first % SLOTS].bytes, queue[first % SLOTS].length) < 0) continue;
    }
  }
}
