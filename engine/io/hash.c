// SHA-256, through Nettle.
#include "core/library.h"
#include "io/file.h"

#include <nettle/sha2.h>
#include <stdio.h>

enum { BLOCK_BYTES = 1 << 18 };

static struct {
  ONDA_SYMBOL(nettle_sha256_init);
  ONDA_SYMBOL(nettle_sha256_update);
  ONDA_SYMBOL(nettle_sha256_digest);
} nettle;

static OndaLibrary library = {"libnettle.so.8", "libnettle8",
                              (OndaImport[]){ONDA_IMPORT(nettle, nettle_sha256_init),
                                             ONDA_IMPORT(nettle, nettle_sha256_update),
                                             ONDA_IMPORT(nettle, nettle_sha256_digest),
                                             {0}}};

static bool start(struct sha256_ctx *state) {
  if (!onda_library_load(&library)) return false;
  nettle.nettle_sha256_init(state);
  return true;
}

static const char *finish(struct sha256_ctx *state) {
  uint8_t digest[SHA256_DIGEST_SIZE];
  char *text = onda_scratch(2 * sizeof digest + 1, 1);
  nettle.nettle_sha256_digest(state, sizeof digest, digest);
  for (size_t i = 0; text && i < sizeof digest; i++) snprintf(text + 2 * i, 3, "%02x", digest[i]);
  return text;
}

const char *onda_hash_bytes(const void *data, size_t size) {
  struct sha256_ctx state;
  if (!start(&state)) return NULL;
  nettle.nettle_sha256_update(&state, size, data);
  return finish(&state);
}

const char *onda_hash_file(const char *path) {
  struct sha256_ctx state;
  int64_t size = 0;
  int descriptor = onda_open_input(path, &size);
  uint8_t *block = descriptor >= 0 && start(&state) ? onda_scratch(BLOCK_BYTES, 1) : NULL;
  if (!block) return NULL;
  for (int64_t got = BLOCK_BYTES; got == BLOCK_BYTES;) {
    got = onda_read_all(descriptor, block, BLOCK_BYTES);
    if (got < 0) return onda_fail_on(path), NULL;
    nettle.nettle_sha256_update(&state, (size_t)got, block);
  }
  return finish(&state);
}
