// Failure is a false or NULL result plus a message. The engine never aborts, exits or jumps.
#pragma once

#include <stddef.h>

enum { ONDA_MESSAGE_BYTES = 2048 };

// The calling thread's latest message. Arguments may include the message being replaced.
const char *onda_error(void);
void onda_set_error(const char *format, ...) __attribute__((format(printf, 1, 2)));

// `return onda_fail(...)` suits functions that return a pointer or a bool.
#define onda_fail(...) (onda_set_error(__VA_ARGS__), (void *)0)

// Asks long work to stop with the message "interrupted". Safe in a signal handler.
void onda_set_interrupt(bool pending);
bool onda_interrupt_pending(void);

// The known name that `word` is most likely a misspelling of, or NULL.
const char *onda_nearest_name(const char *word, const char *const *names, int count);

// Fails with: unknown KIND "word" (did you mean "name"?), or with the list of known names.
void onda_set_unknown(const char *kind, const char *word, const char *const *names, int count);
