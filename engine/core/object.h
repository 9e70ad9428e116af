// Counted objects, and the scope that owns new ones.
//
// Whatever an engine function returns belongs to the innermost open scope, and NULL arguments pass
// through as NULL results. So calls nest freely and no failure path needs clean-up:
//
//   OndaScope scope = onda_scope_open();
//   OndaTensor *y = onda_retain(onda_mul(x, onda_sin(x)));
//   onda_scope_close(scope);
//
// Objects and scopes belong to one thread at a time. Pool tasks see only raw pointers.
#pragma once

#include <stddef.h>
#include <stdint.h>

// The first member of every counted struct.
typedef struct OndaObject {
  int64_t references;
  void (*destroy)(void *object); // releases what the object holds; may be NULL
  struct OndaObject *next;       // while waiting to be destroyed
} OndaObject;

// A zeroed struct of `bytes` followed by `extra` bytes that are not zeroed. The scope owns it.
void *onda_object_new(size_t bytes, size_t extra, void (*destroy)(void *object));

// All three accept NULL. `onda_hold` keeps an object alive until the scope closes.
void *onda_retain(void *object);
void onda_release(void *object);
void *onda_hold(void *object);

typedef size_t OndaScope;
OndaScope onda_scope_open(void);
void onda_scope_close(OndaScope scope);

// Room for `count` items of `size` bytes, aligned to 64, not zeroed, until the scope closes.
void *onda_scratch(int64_t count, size_t size);
