#include "io/image.h"

#include "core/library.h"
#include "ops/ops.h"

#include <math.h>
#include <stb/stb_image.h>
#include <stb/stb_image_write.h>
#include <stdlib.h>
#include <string.h>

enum { LONGEST_SIDE = 65535, JPEG_QUALITY = 95 };

static struct {
  ONDA_SYMBOL(stbi_info_from_memory);
  ONDA_SYMBOL(stbi_load_16_from_callbacks);
  ONDA_SYMBOL(stbi_image_free);
  ONDA_SYMBOL(stbi_write_png_to_func);
  ONDA_SYMBOL(stbi_write_jpg_to_func);
} stb;

static const OndaImport imports[] = {
    ONDA_IMPORT(stb, stbi_info_from_memory),  ONDA_IMPORT(stb, stbi_load_16_from_callbacks),
    ONDA_IMPORT(stb, stbi_image_free),        ONDA_IMPORT(stb, stbi_write_png_to_func),
    ONDA_IMPORT(stb, stbi_write_jpg_to_func), {0}};
static OndaLibrary library = {"libstb.so.0", "libstb0", imports, false};

// stb makes up the rest of a BMP, a TGA or a GIF that ends early, so it reads through these, which notice.
typedef struct {
  OndaBytes file;
  int64_t place;
  const char *buffer; // stb's own, which it fills first. There alone it asks for more than it needs.
  bool cut;
} Source;

static int read_bytes(void *context, char *data, int size) {
  Source *source = context;
  if (!source->buffer) source->buffer = data;
  int count = (int)onda_least(size, source->file.size - source->place);
  memcpy(data, source->file.data + source->place, (size_t)count);
  source->place += count;
  source->cut |= count < (data == source->buffer ? 1 : size);
  return count;
}

static void skip_bytes(void *context, int count) {
  Source *source = context;
  source->place = onda_least(onda_most(source->place + count, 0), source->file.size);
}

static int is_at_end(void *context) { return ((Source *)context)->place == ((Source *)context)->file.size; }

static bool starts_with(OndaBytes file, const char *magic) {
  return (size_t)file.size >= strlen(magic) && memcmp(file.data, magic, strlen(magic)) == 0;
}

static OndaTensor *decode(OndaBytes file, int64_t channels) {
  static const stbi_io_callbacks callbacks = {read_bytes, skip_bytes, is_at_end};
  if (!onda_library_load(&library)) return NULL;
  int width = 0, height = 0, own = 0;
  // stb also knows Radiance and Softimage pictures, but hangs or crashes on those that are cut short.
  if (file.size > INT_MAX || starts_with(file, "#?") || starts_with(file, "\x53\x80\xF6\x34") ||
      !stb.stbi_info_from_memory((const stbi_uc *)file.data, (int)file.size, &width, &height, &own))
    return onda_fail("not a PNG, JPEG, BMP, GIF, TGA or PNM image, or a damaged one");
  if (!onda_image_fits(width, llabs(height))) return NULL; // the height is negative for a BMP that starts at the top
  Source source = {file};
  stbi_us *pixels = stb.stbi_load_16_from_callbacks(&callbacks, &source, &width, &height, &own, (int)channels);
  if (!pixels || source.cut) {
    stb.stbi_image_free(pixels);
    return onda_fail("the image is truncated or damaged");
  }
  channels = channels ? channels : own;
  int64_t plane = (int64_t)width * height;
  OndaTensor *image = onda_empty(ONDA_FLOAT32, ONDA_SHAPE(channels, height, width));
  for (int64_t c = 0; image && c < channels; c++)
    for (int64_t i = 0; i < plane; i++) ((float *)image->data)[c * plane + i] = (float)pixels[i * channels + c] / 65535;
  stb.stbi_image_free(pixels);
  return image;
}

OndaTensor *onda_image_read(const char *path, int64_t channels) {
  if (channels < 0 || channels > 4) return onda_fail("%s: an image has 1 to 4 channels", path);
  OndaBytes file = onda_read_file(path);
  if (!file.data) return NULL;
  OndaTensor *image = (onda_is_netpbm(file) ? onda_netpbm_decode : decode)(file, channels);
  return image ? image : onda_fail("%s: %s", path, onda_error());
}

typedef struct {
  OndaOutput *output;
  bool ok;
} Sink;

static void write_bytes(void *context, void *data, int size) {
  Sink *sink = context;
  sink->ok = sink->ok && onda_output_write(sink->output, data, (size_t)size);
}

bool onda_image_write(const char *path, OndaTensor *image, bool jpeg) {
  if (image->rank != 3 || image->size[0] > 4 || onda_numel(image) == 0 || onda_is_complex(image->type) ||
      image->size[1] > LONGEST_SIDE || image->size[2] > LONGEST_SIDE ||
      image->size[1] * image->size[2] > ONDA_MOST_PIXELS)
    return onda_fail("%s: an image must be real and [1 to 4 channels, height, width], but it is %s", path,
                     ONDA_TEXT(image->shape));
  int channels = (int)image->size[0], height = (int)image->size[1], width = (int)image->size[2];
  if (jpeg && channels % 2 == 0) return onda_fail("%s: JPEG has no alpha channel: write a .png", path);
  image = onda_dense(image, ONDA_FLOAT32);
  uint8_t *pixels = image ? onda_scratch(onda_numel(image), 1) : NULL;
  if (!pixels || !onda_library_load(&library)) return false;
  int64_t plane = (int64_t)width * height;
  for (int64_t i = 0; i < plane * channels; i++) {
    float value = ((const float *)image->data)[i];
    if (isnan(value)) return onda_fail("%s: the image holds a NaN", path);
    pixels[i % plane * channels + i / plane] = (uint8_t)lrintf(fminf(fmaxf(value, 0), 1) * 255);
  }
  Sink sink = {onda_output_open(path), true};
  if (!sink.output) return false;
  int made = jpeg ? stb.stbi_write_jpg_to_func(write_bytes, &sink, width, height, channels, pixels, JPEG_QUALITY)
                  : stb.stbi_write_png_to_func(write_bytes, &sink, width, height, channels, pixels, 0);
  if (!made) return onda_fail("%s: out of memory", path);
  return sink.ok && onda_output_commit(sink.output);
}
