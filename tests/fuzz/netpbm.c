// libFuzzer's target for engine/io/netpbm.c. An input is the number of channels wanted, and then a file.
#include "io/image.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  if (size < 1) return 0;
  OndaBytes file = {(char *)data + 1, (int64_t)size - 1};
  OndaScope scope = onda_scope_open();
  if (onda_is_netpbm(file)) onda_netpbm_decode(file, data[0] % 5);
  onda_scope_close(scope);
  return 0;
}
