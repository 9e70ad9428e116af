// libFuzzer's target for engine/io/truncation.c.
#include "io/audio.h"

#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  int descriptor = memfd_create("input", 0);
  if (descriptor < 0 || write(descriptor, data, size) != (ssize_t)size) abort();
  OndaScope scope = onda_scope_open();
  onda_audio_is_truncated(descriptor, (int64_t)size);
  onda_scope_close(scope);
  close(descriptor);
  return 0;
}
