// Mapped files, and surviving one that shrinks.
#include "io/bytes.h"
#include "io/file.h"

#include <signal.h>
#include <string.h>
#include <sys/mman.h>
#include <unistd.h>

enum { MAPPED_FROM = 16 << 20, ACCESS = PROT_READ | PROT_WRITE, PRIVATE = MAP_PRIVATE | MAP_NORESERVE };

typedef struct Mapping {
  OndaObject object;
  struct Mapping *next;
  char *start, *end;
  _Atomic(char *) lost; // the first page that zeros stand in for, or `end`
  char path[];
} Mapping;

atomic_bool onda_mapping_lost;

static Mapping *mappings; // changes only while no pool task runs
static uintptr_t page_bytes;
static struct sigaction usual;

// NOLINTBEGIN(bugprone-signal-handler): on Linux, mmap is a bare system call
static void on_bus_error(int number, siginfo_t *signal, void *context) {
  char *page = (char *)signal->si_addr - (uintptr_t)signal->si_addr % page_bytes;
  for (Mapping *mapping = mappings; mapping; mapping = mapping->next) {
    if (page < mapping->start || page >= mapping->end) continue;
    if (mmap(page, (size_t)(mapping->end - page), ACCESS, PRIVATE | MAP_FIXED | MAP_ANONYMOUS, -1, 0) != page) break;
    char *earlier = atomic_load(&mapping->lost);
    while (page < earlier && !atomic_compare_exchange_weak(&mapping->lost, &earlier, page)) {}
    atomic_store(&onda_mapping_lost, true);
    return;
  }
  sigaction(SIGBUS, &usual, NULL);
  raise(SIGBUS);
}
// NOLINTEND(bugprone-signal-handler)

// Mapping an empty file over the zeros makes the next read of them fault too.
bool onda_report_lost_mapping(void) {
  int empty = memfd_create("empty", MFD_CLOEXEC);
  atomic_store(&onda_mapping_lost, false);
  onda_set_error("a file was cut short while it was being read");
  for (Mapping *mapping = mappings; mapping; mapping = mapping->next) {
    char *lost = atomic_exchange(&mapping->lost, mapping->end);
    if (lost == mapping->end) continue;
    bool trapped = mmap(lost, (size_t)(mapping->end - lost), ACCESS, PRIVATE | MAP_FIXED, empty, 0) == lost;
    if (!trapped) atomic_store(&mapping->lost, lost);
    onda_set_error("%s was cut short after it was loaded: load it again, with {map = false} if it may change",
                   mapping->path);
  }
  if (empty >= 0) close(empty);
  return false;
}

static void unmap(void *object) {
  Mapping *mapping = object, **link = &mappings;
  if (!mapping->start) return;
  while (*link != mapping) link = &(*link)->next;
  *link = mapping->next;
  munmap(mapping->start, (size_t)(mapping->end - mapping->start));
}

static OndaTensor *map(const char *path, int descriptor, int64_t size) {
  Mapping *mapping = onda_object_new(sizeof *mapping + strlen(path) + 1, 0, unmap);
  if (!mapping) return NULL;
  char *start = mmap(NULL, (size_t)size, ACCESS, PRIVATE, descriptor, 0);
  if (start == MAP_FAILED) return onda_fail_on(path), NULL;
  if (!page_bytes) {
    page_bytes = (uintptr_t)sysconf(_SC_PAGESIZE);
    sigaction(SIGBUS, &(struct sigaction){.sa_sigaction = on_bus_error, .sa_flags = SA_SIGINFO}, &usual);
  }
  memcpy(mapping->path, path, strlen(path) + 1);
  mapping->start = start;
  mapping->lost = mapping->end = start + size;
  mapping->next = mappings;
  mappings = mapping;
  return onda_wrap(ONDA_BOOL, ONDA_SHAPE(size), start, mapping);
}

OndaTensor *onda_file_bytes(const char *path) {
  int64_t size = 0;
  int descriptor = onda_open_input(path, &size);
  if (descriptor < 0) return NULL;
  if (size >= MAPPED_FROM) return map(path, descriptor, size);
  OndaBytes read = onda_read_rest(descriptor, size, path);
  OndaTensor *bytes = read.data ? onda_empty(ONDA_BOOL, ONDA_SHAPE(read.size)) : NULL;
  if (bytes) memcpy(bytes->data, read.data, (size_t)read.size);
  return bytes;
}

bool onda_is_mapped(const OndaTensor *bytes) { return bytes->storage->foreign && bytes->storage->owner; }
