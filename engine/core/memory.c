#include "core/memory.h"

#include "core/error.h"

#include <stdatomic.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

enum { ALIGNMENT = 64, ALIGNED_FROM = 1024, CACHED_FROM = 16 << 10, CLASSES = 64 * 4, CACHE_SLACK = 16 << 20 };
enum { HUGE_FROM = 4 << 20, SPARE_CLASSES = 4 };                    // a block up to twice the size beats fresh pages
enum { SMALL_STEP = 32, SMALL_CLASSES = 20, SMALL_KEPT = 1 << 14 }; // tensors' headers, graph nodes and scalars

#if defined(__SANITIZE_ADDRESS__)
static const bool use_cache = false; // reuse would hide a use after free
#else
static const bool use_cache = true;
#endif

// Sits just before the caller's bytes.
typedef struct Header {
  size_t bytes;
  struct Header *next; // in the cache
} Header;

// Everything below is guarded by `busy`, which is held only for a few instructions.
static atomic_flag busy = ATOMIC_FLAG_INIT;
static OndaMemory usage;
static Header *cache[CLASSES];
static struct {
  Header *first;
  int count;
} small[SMALL_CLASSES];
static int64_t until_failure = -1;

static void lock(void) {
  while (atomic_flag_test_and_set_explicit(&busy, memory_order_acquire)) {}
}

static void unlock(void) { atomic_flag_clear_explicit(&busy, memory_order_release); }

static bool is_cached(size_t bytes) { return use_cache && bytes >= CACHED_FROM; }

static bool is_small(size_t bytes) { return use_cache && bytes <= (size_t)SMALL_STEP * (SMALL_CLASSES - 1); }

// Four classes an octave. Rounds *bytes up to its class's size.
static int size_class(size_t *bytes) {
  int shift = 61 - __builtin_clzll(*bytes - 1);
  size_t quarters = ((*bytes - 1) >> shift) + 1;
  *bytes = quarters << shift;
  return 4 * shift + (int)quarters - 5;
}

static Header *system_allocate(size_t bytes) {
  if (bytes < ALIGNED_FROM) return malloc(sizeof(Header) + bytes);
  void *start = NULL;
  if (is_cached(bytes)) {
    // An overcommitted request would succeed here and get the process killed later.
    if ((double)bytes > (double)sysconf(_SC_PHYS_PAGES) * (double)sysconf(_SC_PAGESIZE)) return NULL;
    start = mmap(NULL, ALIGNMENT + bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (start == MAP_FAILED) return NULL;
    if (bytes >= HUGE_FROM) madvise(start, ALIGNMENT + bytes, MADV_HUGEPAGE);
  } else if (bytes > (size_t)1 << 36 || posix_memalign(&start, ALIGNMENT, ALIGNMENT + bytes) != 0) {
    return NULL;
  }
  return (Header *)((char *)start + ALIGNMENT) - 1;
}

static void system_free(Header *header) {
  if (header->bytes < ALIGNED_FROM)
    free(header);
  else if (is_cached(header->bytes))
    munmap((char *)(header + 1) - ALIGNMENT, ALIGNMENT + header->bytes);
  else
    free((char *)(header + 1) - ALIGNMENT);
}

// Unlinks cached blocks, largest first, until the total stays near the peak of real use.
static Header *evict(void) {
  Header *evicted = NULL;
  for (int i = CLASSES - 1; i >= 0; i--) {
    while (cache[i] && usage.live + usage.cached > usage.peak + usage.peak / 4 + CACHE_SLACK) {
      Header *header = cache[i];
      cache[i] = header->next;
      usage.cached -= (int64_t)header->bytes;
      header->next = evicted;
      evicted = header;
    }
  }
  return evicted;
}

static void *out_of_memory(size_t bytes) { return onda_fail("out of memory (%.3g MB wanted)", (double)bytes / 1e6); }

static Header *reuse_small(size_t bytes) {
  lock();
  Header *header = until_failure < 0 ? small[bytes / SMALL_STEP].first : NULL;
  if (header) {
    small[bytes / SMALL_STEP].first = header->next;
    small[bytes / SMALL_STEP].count--;
    usage.live += (int64_t)bytes;
    usage.allocated += (int64_t)bytes;
    if (usage.live > usage.peak) usage.peak = usage.live;
  }
  unlock();
  return header;
}

void *onda_allocate(size_t bytes) {
  if (is_small(bytes)) {
    bytes = (bytes + SMALL_STEP - 1) / SMALL_STEP * SMALL_STEP;
    Header *reused = reuse_small(bytes);
    if (reused) return reused + 1;
  }
  if (bytes > (size_t)1 << 46) return out_of_memory(bytes);
  int class = is_cached(bytes) ? size_class(&bytes) : -1;
  Header *header = NULL, *evicted = NULL;

  lock();
  bool refused = until_failure == 0;
  if (until_failure >= 0) until_failure--;
  int64_t earlier_peak = usage.peak, asked = (int64_t)bytes; // a cached block may be larger
  for (int i = class; class >= 0 && !refused && !header && i <= class + SPARE_CLASSES; i++) {
    header = cache[i];
    if (!header) continue;
    cache[i] = header->next;
    bytes = header->bytes;
    usage.cached -= (int64_t)bytes;
  }
  usage.live += (int64_t)bytes;
  usage.allocated += asked;
  if (usage.live > usage.peak) usage.peak = usage.live;
  if (class >= 0 && !refused && !header) evicted = evict();
  unlock();

  while (evicted) {
    Header *next = evicted->next;
    system_free(evicted);
    evicted = next;
  }
  if (!header && !refused) header = system_allocate(bytes);
  if (!header) {
    lock();
    usage.live -= (int64_t)bytes;
    usage.allocated -= asked;
    usage.peak = earlier_peak;
    unlock();
    return out_of_memory(bytes);
  }
  header->bytes = bytes;
  return header + 1;
}

void onda_free(void *memory) {
  if (!memory) return;
  Header *header = (Header *)memory - 1;
  size_t bytes = header->bytes;
  bool keep = is_cached(bytes);
  lock();
  usage.live -= (int64_t)bytes;
  if (keep) {
    int class = size_class(&bytes);
    header->next = cache[class];
    cache[class] = header;
    usage.cached += (int64_t)bytes;
  } else if (is_small(bytes) && small[bytes / SMALL_STEP].count < SMALL_KEPT) {
    keep = true;
    header->next = small[bytes / SMALL_STEP].first;
    small[bytes / SMALL_STEP].first = header;
    small[bytes / SMALL_STEP].count++;
  }
  unlock();
  if (!keep) system_free(header);
}

int64_t onda_live_bytes(void) { return usage.live; }

OndaMemory onda_memory(void) {
  lock();
  OndaMemory now = usage;
  unlock();
  return now;
}

void onda_memory_fail_after(int64_t count) {
  lock();
  until_failure = count;
  unlock();
}
