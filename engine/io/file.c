#include "io/file.h"

#include <errno.h>
#include <fcntl.h>
#include <ftw.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

bool onda_fail_on(const char *path) {
  const char *reason = errno == ENOSPC ? "the disk is full" : errno == EISDIR ? "it is a folder" : strerror(errno);
  return onda_fail("%s: %s", *path ? path : "an empty path", reason);
}

typedef struct {
  OndaObject object;
  int descriptor;
} Input;

static void close_input(void *object) {
  if (((Input *)object)->descriptor >= 0) close(((Input *)object)->descriptor);
}

int onda_open_input(const char *path, int64_t *size) {
  Input *input = onda_object_new(sizeof *input, 0, close_input);
  if (!input) return -1;
  struct stat status;
  input->descriptor = open(path, O_RDONLY | O_CLOEXEC);
  if (input->descriptor >= 0 && fstat(input->descriptor, &status) == 0) {
    *size = S_ISREG(status.st_mode) ? status.st_size : 0;
    if (!S_ISDIR(status.st_mode)) return input->descriptor;
    errno = EISDIR;
  }
  onda_fail_on(path);
  return -1;
}

OndaBytes onda_read_rest(int descriptor, int64_t expected, const char *path) {
  int64_t capacity = expected + 4096;
  OndaBytes bytes = {onda_scratch(capacity, 1), 0};
  while (bytes.data) {
    ssize_t got = read(descriptor, bytes.data + bytes.size, (size_t)(capacity - bytes.size));
    if (got == 0) return bytes;
    if (got < 0 || onda_interrupt_pending()) {
      onda_fail_on(path);
      break;
    }
    bytes.size += got;
    if (bytes.size < capacity) continue;
    capacity *= 2;
    char *grown = onda_scratch(capacity, 1);
    bytes.data = grown ? memcpy(grown, bytes.data, (size_t)bytes.size) : NULL;
  }
  return (OndaBytes){0};
}

OndaBytes onda_read_file(const char *path) {
  int64_t size = 0;
  int descriptor = onda_open_input(path, &size);
  return descriptor < 0 ? (OndaBytes){0} : onda_read_rest(descriptor, size, path);
}

static void discard_output(void *object) {
  OndaOutput *output = object;
  if (output->descriptor >= 0) close(output->descriptor);
  if (*output->partial) unlink(output->partial);
}

// The partial file lies beside the target, because a rename cannot leave its file system.
static int open_partial(OndaOutput *output) {
  static unsigned made;
  const char *slash = strrchr(output->target, '/');
  int folder = slash ? (int)(slash + 1 - output->target) : 0, descriptor = -1;
  char path[PATH_MAX];
  do {
    snprintf(path, sizeof path, "%.*s.onda-partial-%d-%u", folder, output->target, (int)getpid(), made++);
    descriptor = open(path, O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0666);
  } while (descriptor < 0 && errno == EEXIST);
  if (descriptor >= 0) memcpy(output->partial, path, sizeof path);
  return descriptor;
}

OndaOutput *onda_output_open(const char *path) {
  if (strlen(path) > PATH_MAX - 64) return onda_fail("%.60s...: the path is too long", path);
  if (!*path) return onda_fail("the path is empty");
  OndaOutput *output = onda_object_new(sizeof *output, 0, discard_output);
  if (!output) return NULL;
  output->descriptor = -1;
  snprintf(output->name, PATH_MAX, "%s", path);
  if (!realpath(path, output->target)) snprintf(output->target, PATH_MAX, "%s", path);
  struct stat status;
  bool exists = stat(path, &status) == 0;
  if (exists && !S_ISREG(status.st_mode))
    output->descriptor = open(path, O_WRONLY | O_CLOEXEC);
  else if (!exists || access(path, W_OK) == 0)
    output->descriptor = open_partial(output);
  if (output->descriptor < 0 && errno == ENOENT) return onda_fail("%s: its folder does not exist", path);
  if (output->descriptor < 0) return onda_fail_on(path), NULL;
  if (exists && *output->partial) fchmod(output->descriptor, status.st_mode & 0777);
  return output;
}

static bool write_all(int descriptor, const char *data, size_t size) {
  while (size > 0) {
    ssize_t written = write(descriptor, data, size);
    if (written < 0) return false;
    data += written;
    size -= (size_t)written;
  }
  return true;
}

bool onda_output_write(OndaOutput *output, const void *data, size_t size) {
  return output && (write_all(output->descriptor, data, size) || onda_fail_on(output->name));
}

// The bytes reach the disk before the name does, so that a power cut leaves the old file or the new one.
bool onda_output_commit(OndaOutput *output) {
  if (!output) return false;
  if (!*output->partial) return true;
  if (fdatasync(output->descriptor) != 0 || rename(output->partial, output->target) != 0)
    return onda_fail_on(output->name);
  *output->partial = 0;
  return true;
}

bool onda_append_file(const char *path, const void *data, size_t size) {
  int descriptor = open(path, O_WRONLY | O_CREAT | O_APPEND | O_CLOEXEC, 0666);
  if (descriptor < 0) return onda_fail_on(path);
  off_t before = lseek(descriptor, 0, SEEK_END);
  bool ok = write_all(descriptor, data, size) || onda_fail_on(path);
  if (!ok && before >= 0 && ftruncate(descriptor, before) != 0)
    onda_set_error("%s; it may end in part of what was added", onda_error());
  close(descriptor);
  return ok;
}

bool onda_make_folder(const char *path) {
  char prefix[PATH_MAX];
  size_t length = strlen(path);
  if (length == 0 || length >= PATH_MAX) return onda_fail("the path is %s", length ? "too long" : "empty");
  for (size_t end = 1; end <= length; end++) {
    if (end < length && path[end] != '/') continue;
    snprintf(prefix, sizeof prefix, "%.*s", (int)end, path);
    struct stat status;
    if (mkdir(prefix, 0777) == 0) continue;
    int reason = errno;
    bool exists = stat(prefix, &status) == 0;
    if (exists && S_ISDIR(status.st_mode)) continue;
    errno = reason;
    return exists ? onda_fail("%s: it is a file, not a folder", prefix) != NULL : onda_fail_on(prefix);
  }
  return true;
}

static int remove_entry(const char *path, const struct stat *status, int kind, struct FTW *place) {
  return remove(path) == 0 || onda_fail_on(path) ? 0 : 1;
}

bool onda_remove(const char *path, bool recursive) {
  if (remove(path) == 0 || errno == ENOENT) return true;
  if (errno != ENOTEMPTY) return onda_fail_on(path);
  if (!recursive) return onda_fail("%s: the folder is not empty: pass {recursive = true}", path);
  int outcome = nftw(path, remove_entry, 16, FTW_DEPTH | FTW_PHYS);
  return outcome < 0 ? onda_fail_on(path) : outcome == 0;
}
