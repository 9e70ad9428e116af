// Binary PGM and PPM files. stb takes their 16-bit samples in the wrong order, ignores their largest value, and reads
// past the end of its buffers.
#include "io/image.h"

#include <ctype.h>

enum { LARGEST_FIELD = 1 << 24 };

bool onda_is_netpbm(OndaBytes file) {
  return file.size >= 2 && file.data[0] == 'P' && (file.data[1] == '5' || file.data[1] == '6');
}

// The next number of the header, or 0. Comments run from a # to the end of the line.
static int64_t read_field(const uint8_t **at, const uint8_t *end) {
  for (bool comment = false; *at < end && (comment || **at == '#' || isspace(**at)); ++*at)
    comment = **at == '#' || (comment && **at != '\n' && **at != '\r');
  int64_t value = 0;
  for (; *at < end && isdigit(**at) && value <= LARGEST_FIELD; ++*at) value = 10 * value + **at - '0';
  return value <= LARGEST_FIELD ? value : 0;
}

// Channel `c` of `channels`, from a pixel's red, green and blue. Grey has the weights that stb gives other formats.
static float channel_of(const float colour[3], int64_t c, int64_t channels) {
  if (c >= 3 || (channels == 2 && c == 1)) return 1; // opaque
  return channels > 2 ? colour[c] : (float)((77.0 * colour[0] + 150.0 * colour[1] + 29.0 * colour[2]) / 256);
}

OndaTensor *onda_netpbm_decode(OndaBytes file, int64_t channels) {
  const uint8_t *at = (const uint8_t *)file.data + 2, *end = (const uint8_t *)file.data + file.size;
  int64_t width = read_field(&at, end), height = read_field(&at, end), largest = read_field(&at, end);
  int64_t own = file.data[1] == '6' ? 3 : 1, bytes = largest > UINT8_MAX ? 2 : 1, plane = width * height;
  if (!onda_image_fits(width, height)) return NULL;
  if (plane == 0 || largest == 0 || largest > UINT16_MAX || plane * own * bytes >= end - at)
    return onda_fail("the image is truncated or damaged");
  at++; // one blank ends the header
  channels = channels ? channels : own;
  OndaTensor *image = onda_empty(ONDA_FLOAT32, ONDA_SHAPE(channels, height, width));
  for (int64_t i = 0; image && i < plane; i++, at += own * bytes) {
    float colour[3];
    for (int c = 0; c < 3; c++) {
      const uint8_t *sample = at + c % own * bytes;
      int value = bytes == 2 ? sample[0] << 8 | sample[1] : sample[0];
      colour[c] = value < largest ? (float)value / (float)largest : 1;
    }
    for (int64_t c = 0; c < channels; c++) ((float *)image->data)[c * plane + i] = channel_of(colour, c, channels);
  }
  return image;
}
