#include "core/object.h"

#include "core/error.h"
#include "core/memory.h"

#include <stdlib.h>
#include <string.h>

static OndaObject **owned;
static size_t owned_count, owned_capacity;

static bool make_room(void) {
  if (owned_count < owned_capacity) return true;
  size_t capacity = owned_capacity ? 2 * owned_capacity : 256;
  OndaObject **grown = realloc(owned, capacity * sizeof(OndaObject *));
  if (!grown) return onda_fail("out of memory");
  owned = grown;
  owned_capacity = capacity;
  return true;
}

void *onda_object_new(size_t bytes, size_t extra, void (*destroy)(void *object)) {
  OndaObject *object = make_room() ? onda_allocate(bytes + extra) : NULL;
  if (!object) return NULL;
  memset(object, 0, bytes);
  object->references = 1;
  object->destroy = destroy;
  owned[owned_count++] = object;
  return object;
}

void *onda_retain(void *object) {
  if (object) ((OndaObject *)object)->references++;
  return object;
}

// A queue in place of recursion: a graph can be a chain of a million nodes.
void onda_release(void *object) {
  static OndaObject *waiting;
  static bool destroying;
  OndaObject *dead = object;
  if (!dead || --dead->references > 0) return;
  dead->next = waiting;
  waiting = dead;
  if (destroying) return;
  destroying = true;
  while (waiting) {
    dead = waiting;
    waiting = dead->next;
    if (dead->destroy) dead->destroy(dead);
    onda_free(dead);
  }
  destroying = false;
}

void *onda_hold(void *object) {
  if (!object || !make_room()) return NULL;
  owned[owned_count++] = onda_retain(object);
  return object;
}

OndaScope onda_scope_open(void) { return owned_count; }

void onda_scope_close(OndaScope scope) {
  while (owned_count > scope) onda_release(owned[--owned_count]);
}

void *onda_scratch(int64_t count, size_t size) {
  if (count < 0 || (double)count * (double)size > 0x1p46)
    return onda_fail("out of memory (%.3g MB wanted)", (double)count * (double)size / 1e6);
  OndaObject *object = onda_object_new(sizeof *object, (size_t)count * size + 64, NULL);
  if (!object) return NULL;
  char *start = (char *)(object + 1);
  return start + -(uintptr_t)start % 64;
}
