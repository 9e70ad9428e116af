#include "core/error.h"

#include <ctype.h>
#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>
#include <string.h>

enum { LONGEST_NAME = 63 };

static thread_local char message[ONDA_MESSAGE_BYTES];
static atomic_bool interrupt;

const char *onda_error(void) { return message; }

void onda_set_error(const char *format, ...) {
  char text[ONDA_MESSAGE_BYTES];
  va_list arguments;
  va_start(arguments, format);
  vsnprintf(text, sizeof text, format, arguments);
  va_end(arguments);
  memcpy(message, text, strlen(text) + 1);
}

void onda_set_interrupt(bool pending) { atomic_store(&interrupt, pending); }

bool onda_interrupt_pending(void) { return atomic_load_explicit(&interrupt, memory_order_relaxed); }

static int smaller(int a, int b) { return a < b ? a : b; }

// Edits that turn a into b, ignoring case; swapping two neighbours is one edit.
static int edit_distance(const char *a, const char *b) {
  int rows = (int)strnlen(a, LONGEST_NAME), columns = (int)strnlen(b, LONGEST_NAME);
  int cost[LONGEST_NAME + 1][LONGEST_NAME + 1] = {{0}};
  for (int i = 0; i <= rows; i++) {
    for (int j = 0; j <= columns; j++) {
      if (i == 0 || j == 0) {
        cost[i][j] = i + j;
        continue;
      }
      bool differ = tolower((unsigned char)a[i - 1]) != tolower((unsigned char)b[j - 1]);
      cost[i][j] = smaller(smaller(cost[i - 1][j], cost[i][j - 1]) + 1, cost[i - 1][j - 1] + differ);
      if (i > 1 && j > 1 && a[i - 1] == b[j - 2] && a[i - 2] == b[j - 1])
        cost[i][j] = smaller(cost[i][j], cost[i - 2][j - 2] + 1);
    }
  }
  return cost[rows][columns];
}

const char *onda_nearest_name(const char *word, const char *const *names, int count) {
  const char *nearest = NULL;
  int least = 2 + (int)strnlen(word, LONGEST_NAME) / 4;
  for (int i = 0; i < count; i++) {
    int distance = edit_distance(word, names[i]);
    bool related = strlen(word) > 2 && strlen(names[i]) > 2 && (strstr(word, names[i]) || strstr(names[i], word));
    if (related) distance = smaller(distance, 2);
    if (distance < least) {
      least = distance;
      nearest = names[i];
    }
  }
  return nearest;
}

void onda_set_unknown(const char *kind, const char *word, const char *const *names, int count) {
  const char *nearest = onda_nearest_name(word, names, count);
  if (nearest) {
    onda_set_error("unknown %s \"%s\" (did you mean \"%s\"?)", kind, word, nearest);
    return;
  }
  onda_set_error("unknown %s \"%s\"", kind, word);
  if (count > 40) return;
  for (int i = 0; i < count; i++)
    onda_set_error("%s%s%s%s", onda_error(), i == 0 ? " (known: " : ", ", names[i], i == count - 1 ? ")" : "");
}
