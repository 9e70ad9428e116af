// libFuzzer's target for engine/io/bytes.c. An input is a Request, and then the bytes to decode, view and inflate.
#include "io/bytes.h"

#include <string.h>

typedef struct {
  uint8_t encoding, big_endian, rank, view_rank;
  uint16_t inflated;
  int8_t offset, sizes[ONDA_MAX_RANK], view_sizes[ONDA_MAX_RANK], strides[ONDA_MAX_RANK];
} Request;

// Small numbers stand for themselves, and the others for powers of two up to the largest that Lua can pass.
static int64_t widen(int8_t code) { return code < 74 ? code : (int64_t)1 << (code - 74); }

static OndaShape shape_of(const int8_t *codes, int rank) {
  OndaShape shape = {.rank = rank % (ONDA_MAX_RANK + 1)};
  for (int i = 0; i < shape.rank; i++) shape.size[i] = widen(codes[i]);
  return shape;
}

// Strides of 0 repeat a few bytes into a copy of any size, which the Lua readers limit. Larger ones fail to allocate.
static bool is_only_slow(OndaShape view) {
  double count = 1;
  for (int i = 0; i < view.rank; i++) count *= (double)view.size[i];
  return count > 1e5 && count < 2e9;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
  Request request;
  if (size < sizeof request) return 0;
  memcpy(&request, data, sizeof request);
  size -= sizeof request;
  OndaScope scope = onda_scope_open();
  OndaTensor *bytes = onda_empty(ONDA_BOOL, ONDA_SHAPE((int64_t)size));
  memcpy(bytes->data, data + sizeof request, size);
  OndaTensor *x = onda_decode(bytes, (OndaEncoding)(request.encoding % (ONDA_C16 + 1)), request.big_endian & 1,
                              shape_of(request.sizes, request.rank), true);
  OndaShape view = shape_of(request.view_sizes, request.view_rank);
  if (x && !is_only_slow(view))
    onda_restride(x, widen(request.offset), view, shape_of(request.strides, request.view_rank));
  bool intact = false;
  onda_inflate(bytes, onda_empty(ONDA_BOOL, ONDA_SHAPE(request.inflated)), &intact);
  onda_scope_close(scope);
  return 0;
}
