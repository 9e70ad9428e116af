// Holding the length that an audio file declares against the length that it has.
#include "io/audio.h"

#include <string.h>
#include <unistd.h>

enum { OGG_HEADER = 27, OGG_LONGEST_PAGE = OGG_HEADER + 255 + 255 * 255, OGG_LAST_PAGE = 4 };

// What lies past the end reads as zeros.
static uint64_t number_at(int descriptor, int64_t place, int width, bool big_endian) {
  uint8_t bytes[8] = {0};
  uint64_t value = 0;
  if (pread(descriptor, bytes, (size_t)width, place) < 0) return 0;
  for (int k = 0; k < width; k++) value = value << 8 | bytes[big_endian ? k : width - 1 - k];
  return value;
}

static bool has_tag(int descriptor, int64_t place, const char *tag) {
  char found[4];
  return pread(descriptor, found, 4, place) == 4 && memcmp(found, tag, 4) == 0;
}

// A program that wrote to a pipe could not go back, and left one of these for a length.
static bool is_placeholder(uint64_t length) {
  return length == UINT64_MAX || length == UINT32_MAX || (length > 0x7effff00 && length <= 0x7f000008) ||
         (length > 0x7fffef00 && length <= 0x80000000);
}

// A container that is a list of chunks, each a tag, a length and a body.
typedef struct {
  const char *magic, *audio; // the tags of the file, and of the chunk that holds the samples
  int start, width, alignment;
  bool big_endian;
} Layout;

static const Layout layouts[] = {{"RIFF", "data", 12, 4, 2, false},
                                 {"RF64", "data", 12, 4, 2, false},
                                 {"RIFX", "data", 12, 4, 2, true},
                                 {"FORM", "SSND", 12, 4, 2, true},
                                 {"caff", "data", 8, 8, 1, true}};

static bool chunks_are_cut(int descriptor, int64_t size, const Layout *layout) {
  uint64_t long_length = UINT32_MAX; // RF64 keeps it in a chunk of its own
  for (int64_t place = layout->start; place < size && !onda_interrupt_pending();) {
    int64_t body = place + 4 + layout->width;
    if (body > size) return true;
    uint64_t length = number_at(descriptor, place + 4, layout->width, layout->big_endian);
    if (has_tag(descriptor, place, "ds64")) long_length = number_at(descriptor, body + 8, 8, false);
    if (has_tag(descriptor, place, layout->audio)) {
      if (length == UINT32_MAX) length = long_length;
      return !is_placeholder(length) && length > (uint64_t)(size - body);
    }
    if (length > (uint64_t)(size - body)) break;
    place = body + onda_divide_up((int64_t)length, layout->alignment) * layout->alignment;
  }
  return false;
}

// A whole stream ends with a whole page that is marked as the last.
static bool pages_are_cut(int descriptor, int64_t size) {
  int64_t count = onda_least(size, (int64_t)2 * OGG_LONGEST_PAGE);
  uint8_t *tail = onda_scratch(count, 1);
  if (!tail || pread(descriptor, tail, (size_t)count, size - count) != count) return false;
  for (int64_t page = count - OGG_HEADER; page >= 0; page--) {
    if (memcmp(tail + page, "OggS", 5) != 0) continue; // with the version, 0
    int64_t segments = tail[page + OGG_HEADER - 1], end = page + OGG_HEADER + segments;
    for (int64_t i = 0; i < segments && end <= count; i++) end += tail[page + OGG_HEADER + i];
    return end > count || !(tail[page + 5] & OGG_LAST_PAGE);
  }
  return true;
}

bool onda_audio_is_truncated(int descriptor, int64_t size) {
  for (size_t i = 0; i < sizeof layouts / sizeof *layouts; i++)
    if (has_tag(descriptor, 0, layouts[i].magic)) return chunks_are_cut(descriptor, size, &layouts[i]);
  if (has_tag(descriptor, 0, "OggS")) return pages_are_cut(descriptor, size);
  uint64_t declared = 0;
  if (has_tag(descriptor, 0, "riff")) declared = number_at(descriptor, 16, 8, false); // Wave64
  if (has_tag(descriptor, 0, ".snd") && number_at(descriptor, 8, 4, true) != UINT32_MAX)
    declared = number_at(descriptor, 4, 4, true) + number_at(descriptor, 8, 4, true);
  return declared < INT64_MAX && declared > (uint64_t)size;
}
