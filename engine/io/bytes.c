#include "io/bytes.h"

#include "core/library.h"
#include "core/loop.h"

#include <math.h>
#include <string.h>
#include <zlib.h>

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__, "files are written in the machine's byte order");

static const struct {
  size_t width; // of a real number, or of one part of a complex one
  OndaType type;
} encodings[] = {
    [ONDA_B1] = {1, ONDA_BOOL},        [ONDA_I1] = {1, ONDA_INT64},     [ONDA_I2] = {2, ONDA_INT64},
    [ONDA_I4] = {4, ONDA_INT64},       [ONDA_I8] = {8, ONDA_INT64},     [ONDA_U1] = {1, ONDA_INT64},
    [ONDA_U2] = {2, ONDA_INT64},       [ONDA_U4] = {4, ONDA_INT64},     [ONDA_U8] = {8, ONDA_INT64},
    [ONDA_F2] = {2, ONDA_FLOAT32},     [ONDA_BF2] = {2, ONDA_FLOAT32},  [ONDA_F4] = {4, ONDA_FLOAT32},
    [ONDA_F8] = {8, ONDA_FLOAT64},     [ONDA_C8] = {4, ONDA_COMPLEX64}, [ONDA_C16] = {8, ONDA_COMPLEX128},
    [ONDA_UNORM8] = {1, ONDA_FLOAT32},
};

static uint32_t widen_half(uint64_t half) {
  int exponent = (int)(half >> 10 & 31);
  float fraction = (float)(half & 1023), value = fraction > 0 ? NAN : INFINITY;
  if (exponent < 31) value = exponent ? ldexpf(1024 + fraction, exponent - 25) : ldexpf(fraction, -24);
  uint32_t bits = 0;
  memcpy(&bits, &value, sizeof bits);
  return bits | (uint32_t)(half >> 15 << 31);
}

// The bits of a stored number, as those of its wider type.
static uint64_t widen(uint64_t bits, OndaEncoding encoding) {
  switch (encoding) {
  case ONDA_B1: return bits != 0;
  case ONDA_I1: return (uint64_t)(int8_t)bits;
  case ONDA_I2: return (uint64_t)(int16_t)bits;
  case ONDA_I4: return (uint64_t)(int32_t)bits;
  case ONDA_F2: return widen_half(bits);
  case ONDA_BF2: return bits << 16;
  default: return bits;
  }
}

OndaTensor *onda_decode(OndaTensor *bytes, OndaEncoding encoding, bool big_endian, OndaShape shape, bool share) {
  if (!onda_check_shape(shape)) return NULL;
  OndaType type = encodings[encoding].type;
  size_t parts = onda_is_complex(type) ? 2 : 1, width = encodings[encoding].width, wide = onda_type_size(type) / parts;
  size_t count = (size_t)onda_count(shape) * parts;
  if (count * width != (size_t)onda_numel(bytes)) return onda_fail("the bytes do not fit shape %s", ONDA_TEXT(shape));
  bool native = width == wide && !big_endian && type != ONDA_BOOL;
  if (native && share && onda_is_mapped(bytes) && (uintptr_t)bytes->data % onda_type_size(type) == 0)
    return onda_wrap(type, shape, bytes->data, bytes->storage);
  OndaTensor *x = onda_empty(type, shape);
  if (x && native) memcpy(x->data, bytes->data, count * width);
  const uint8_t *from = bytes->data;
  if (x && encoding == ONDA_UNORM8) {
    float *restrict to = x->data;
    for (size_t i = 0; i < count; i++) to[i] = (float)from[i] / 255;
    return x;
  }
  for (size_t i = 0; x && !native && i < count; i++, from += width) {
    uint64_t bits = 0;
    for (size_t k = 0; k < width; k++) bits = bits << 8 | from[big_endian ? k : width - 1 - k];
    bits = widen(bits, encoding);
    memcpy((char *)x->data + i * wide, &bits, wide);
  }
  return x;
}

OndaTensor *onda_restride(OndaTensor *x, int64_t offset, OndaShape shape, OndaShape strides) {
  if (!onda_check_shape(shape)) return NULL;
  if (onda_count(shape) == 0) return onda_empty(x->type, shape);
  double last = (double)offset;
  bool valid = offset >= 0 && strides.rank == shape.rank && onda_is_dense(x);
  for (int i = 0; valid && i < shape.rank; i++) {
    valid = strides.size[i] >= 0;
    last += (double)(shape.size[i] - 1) * (double)strides.size[i];
  }
  if (!valid || last >= (double)onda_numel(x)) return onda_fail("the view reaches outside its storage");
  OndaTensor *view = onda_alias(x);
  if (!view) return NULL;
  view->data = onda_at(x, offset);
  view->shape = shape;
  memcpy(view->stride, strides.size, sizeof view->stride);
  return onda_copy(view, x->type);
}

static struct {
  ONDA_SYMBOL(inflateInit2_);
  ONDA_SYMBOL(inflate);
  ONDA_SYMBOL(inflateEnd);
  ONDA_SYMBOL(crc32_z);
} zlib;

static OndaLibrary library = {"libz.so.1", "zlib1g",
                              (OndaImport[]){ONDA_IMPORT(zlib, inflateInit2_),
                                             ONDA_IMPORT(zlib, inflate),
                                             ONDA_IMPORT(zlib, inflateEnd),
                                             ONDA_IMPORT(zlib, crc32_z),
                                             {0}}};

bool onda_inflate(const OndaTensor *bytes, OndaTensor *out, bool *intact) {
  if (!out || !onda_library_load(&library)) return false;
  z_stream stream = {.next_in = bytes->data, .next_out = out->data};
  if (zlib.inflateInit2_(&stream, -MAX_WBITS, ZLIB_VERSION, sizeof stream) != Z_OK) return onda_fail("out of memory");
  int status = Z_OK;
  while (status == Z_OK && !onda_interrupt_pending()) {
    stream.avail_in = (uInt)onda_least(onda_numel(bytes) - (int64_t)stream.total_in, 1 << 24);
    stream.avail_out = (uInt)onda_least(onda_numel(out) - (int64_t)stream.total_out, 1 << 24);
    status = zlib.inflate(&stream, Z_NO_FLUSH);
  }
  *intact = status == Z_STREAM_END && (int64_t)stream.total_out == onda_numel(out);
  zlib.inflateEnd(&stream);
  return status != Z_OK || onda_fail("interrupted");
}

bool onda_crc32(uint32_t *crc, const void *data, size_t size) {
  if (!onda_library_load(&library)) return false;
  *crc = (uint32_t)zlib.crc32_z(*crc, data, size);
  return true;
}
