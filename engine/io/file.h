// Files and folders. Every message starts with the path.
#pragma once

#include "core/error.h"
#include "core/object.h"

#include <limits.h>

// Fails with the path and what `errno` says.
bool onda_fail_on(const char *path);

// A descriptor for reading that closes with the scope, or -1. `size` is 0 for what is not a regular file.
int onda_open_input(const char *path, int64_t *size);

// A name for an open input that other libraries take for what it is. libsndfile and libmysofa read "-" as the standard
// input, and libsndfile refuses long paths. The scope owns the text.
const char *onda_plain_name(const char *path, int descriptor);

// Both go on after a signal, unless it is an interrupt, and leave the cause of a failure in `errno`. The first gives
// how many bytes it read, which is fewer only at the end; or -1.
int64_t onda_read_all(int descriptor, void *data, int64_t size);
bool onda_write_all(int descriptor, const void *data, size_t size);

// Bytes that belong to the open scope; `data` is NULL on failure.
typedef struct {
  char *data;
  int64_t size;
} OndaBytes;

// Both read to the end, so pipes serve too.
OndaBytes onda_read_file(const char *path);
OndaBytes onda_read_rest(int descriptor, int64_t expected, const char *path);

// A file that takes its name only at `onda_output_commit`. Released before that, it leaves nothing behind.
// A device or a pipe cannot be replaced, and is written to directly.
typedef struct {
  OndaObject object;
  int descriptor;
  char name[PATH_MAX];    // as the caller spelled it
  char target[PATH_MAX];  // with links followed
  char partial[PATH_MAX]; // empty when there is nothing to rename
} OndaOutput;

OndaOutput *onda_output_open(const char *path);
bool onda_output_write(OndaOutput *output, const void *data, size_t size);
bool onda_output_commit(OndaOutput *output);

// Gives a finished file, on the same file system, the place of `path`, as if it had been written as an OndaOutput.
bool onda_replace(const char *finished, const char *path);

// Adds to the end of a file, or leaves it as it was.
bool onda_append_file(const char *path, const void *data, size_t size);

bool onda_rename(const char *from, const char *to);

bool onda_make_folder(const char *path); // with its parents

// Links are removed, never followed. What is not there counts as removed.
bool onda_remove(const char *path, bool recursive);

// SHA-256 in hexadecimal. The text belongs to the open scope.
const char *onda_hash_bytes(const void *data, size_t size);
const char *onda_hash_file(const char *path);
