#include "io/isolate.h"

#include "io/file.h"

#include <errno.h>
#include <fcntl.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <unistd.h>

enum { LEAST_SECONDS = 2, BYTES_A_SECOND = 100000 }; // a pace far below any real file's
enum { MOST_RATIO = 4000, SPARE_BYTES = 1 << 28 };   // what a file may expand to, as in onda.formats.bytes
enum { WORKING_COPIES = 4 };                         // of that, which a library and its reader may hold together

typedef enum { UNFINISHED, REFUSED, ACCEPTED } Verdict;

// Heads the answer, and is written last. An exit status would be lost to a host that ignores SIGCHLD.
typedef struct {
  Verdict verdict;
  char message[512];
} Outcome;

// Precedes an item's name and its bytes.
typedef struct {
  OndaItemKind kind;
  OndaType type;
  OndaShape shape;
  int64_t name_size;
} Heading;

static struct {
  int answer, depth;
  double allowance; // bytes
} child;

static bool emit(Heading heading, const char *name, const void *data) {
  size_t bytes = data ? (size_t)onda_count(heading.shape) * onda_type_size(heading.type) : 0;
  heading.name_size = (int64_t)strlen(name) + 1;
  return (onda_write_all(child.answer, &heading, sizeof heading) &&
          onda_write_all(child.answer, name, (size_t)heading.name_size) && onda_write_all(child.answer, data, bytes)) ||
         onda_fail("out of memory");
}

bool onda_emit_tensor(const char *name, const OndaTensor *dense) {
  return dense && emit((Heading){ONDA_ITEM_TENSOR, dense->type, dense->shape, 0}, name, dense->data);
}

bool onda_emit_text(const char *name, const char *text, size_t size) {
  return emit((Heading){ONDA_ITEM_TEXT, ONDA_BOOL, ONDA_SHAPE((int64_t)size), 0}, name, text);
}

bool onda_emit_group(const char *name) {
  if (++child.depth > ONDA_DEEPEST_TREE) return onda_fail("it is nested over %d deep", ONDA_DEEPEST_TREE);
  return emit((Heading){.kind = ONDA_ITEM_GROUP}, name, NULL);
}

bool onda_emit_end(void) {
  child.depth--;
  return emit((Heading){.kind = ONDA_ITEM_END}, "", NULL);
}

OndaTensor *onda_claim(OndaType type, OndaShape shape) {
  if (!onda_check_shape(shape)) return NULL;
  child.allowance -= (double)onda_count(shape) * (double)onda_type_size(type);
  return child.allowance < 0 ? onda_fail("it would expand to over %d times its size", MOST_RATIO)
                             : onda_zeros(type, shape);
}

static void lower_limit(int resource, double most) {
  struct rlimit limit;
  if (getrlimit(resource, &limit) == 0 && most < (double)limit.rlim_cur)
    setrlimit(resource, &(struct rlimit){(rlim_t)most, (rlim_t)most});
}

static void confine(int64_t bytes) {
  char pages[32] = "";
  int status = open("/proc/self/statm", O_RDONLY);
  child.allowance = (double)bytes * MOST_RATIO + SPARE_BYTES;
  if (read(status, pages, sizeof pages - 1) > 0)
    lower_limit(RLIMIT_AS, strtod(pages, NULL) * getpagesize() + WORKING_COPIES * child.allowance);
  lower_limit(RLIMIT_CPU, LEAST_SECONDS + (double)bytes / BYTES_A_SECOND);
  lower_limit(RLIMIT_CORE, 0);
  int nowhere = open("/dev/null", O_WRONLY); // the libraries print their own complaints
  if (nowhere >= 0) dup2(nowhere, STDOUT_FILENO);
#ifndef __SANITIZE_ADDRESS__
  if (nowhere >= 0) dup2(nowhere, STDERR_FILENO);
#endif
}

static _Noreturn void run_child(OndaWork work, const char *path, const void *context, int answer) {
  child.answer = answer;
  lseek(answer, sizeof(Outcome), SEEK_SET);
  Outcome outcome = {.verdict = work(path, context) && onda_emit_end() ? ACCEPTED : REFUSED};
  snprintf(outcome.message, sizeof outcome.message, "%.*s", (int)sizeof outcome.message - 1, onda_error());
  for (char *letter = outcome.message; *letter; letter++)
    if ((unsigned char)*letter < ' ') *letter = ' ';
  _exit(pwrite(answer, &outcome, sizeof outcome, 0) < 0);
}

static void close_answer(void *object) {
  const OndaAnswer *answer = object;
  if (answer->descriptor >= 0) close(answer->descriptor);
}

static OndaAnswer *isolate(OndaLibrary *library, OndaWork work, const char *path, const void *context, int64_t bytes) {
  OndaAnswer *answer = onda_library_load(library) ? onda_object_new(sizeof *answer, 0, close_answer) : NULL;
  if (!answer) return NULL;
  answer->descriptor = memfd_create("answer", MFD_CLOEXEC);
  pid_t id = answer->descriptor < 0 ? -1 : fork();
  if (id < 0) return onda_fail("%s", strerror(errno));
  if (id == 0) {
    confine(bytes);
    run_child(work, path, context, answer->descriptor);
  }
  while (waitpid(id, NULL, 0) < 0 && errno == EINTR)
    if (onda_interrupt_pending()) kill(id, SIGKILL);
  Outcome outcome = {UNFINISHED, ""};
  if (lseek(answer->descriptor, 0, SEEK_SET) != 0 || onda_read_all(answer->descriptor, &outcome, sizeof outcome) < 0 ||
      outcome.verdict == UNFINISHED)
    return onda_fail("%s crashed on it, or ran out of time or memory: it may be damaged", library->package);
  return outcome.verdict == ACCEPTED ? answer : onda_fail("%s", outcome.message);
}

OndaAnswer *onda_isolate(OndaLibrary *library, OndaWork work, const char *path, const void *context, int64_t bytes) {
  OndaAnswer *answer = isolate(library, work, path, context, bytes);
  return answer ? answer : onda_fail("%s: %s", path, onda_error());
}

// By its absolute name, no library takes a file for an address or for the standard input.
OndaAnswer *onda_isolate_reader(OndaLibrary *library, OndaWork work, const char *path) {
  int64_t size = 0;
  char folder[PATH_MAX] = "", absolute[2 * PATH_MAX];
  if (onda_open_input(path, &size) < 0) return NULL;
  if (size == 0) return onda_fail("%s: the file is empty, or is a pipe", path);
  if (*path != '/' && !getcwd(folder, sizeof folder)) return onda_fail_on(path), NULL;
  snprintf(absolute, sizeof absolute, "%s%s%s", folder, *folder ? "/" : "", path);
  OndaAnswer *answer = isolate(library, work, absolute, NULL, size);
  return answer ? answer : onda_fail("%s: %s", path, onda_error());
}

static bool receive(const OndaAnswer *answer, void *data, int64_t size) {
  return data && (onda_read_all(answer->descriptor, data, size) == size || onda_fail("interrupted"));
}

bool onda_next_item(OndaAnswer *answer, OndaItem *item) {
  Heading heading;
  if (!receive(answer, &heading, sizeof heading)) return false;
  char *name = onda_scratch(heading.name_size, 1);
  if (!receive(answer, name, heading.name_size)) return false;
  *item = (OndaItem){heading.kind, name, NULL};
  if (heading.kind < ONDA_ITEM_TENSOR) return true;
  item->value = onda_empty(heading.type, heading.shape);
  return item->value &&
         receive(answer, item->value->data, onda_count(heading.shape) * (int64_t)onda_type_size(heading.type));
}
