// Files and folders.
#include "bind/bind.h"
#include "io/file.h"

#include <dirent.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>

static OndaPushed push_file(lua_State *L, const char *path) {
  OndaBytes bytes = onda_read_file(path);
  return onda_push_bytes(L, bytes.data, bytes.size);
}

// Unlike a `string` parameter, these may hold zero bytes.
static const char *read_bytes(lua_State *L, int slot, size_t *size) {
  if (lua_type(L, slot) == LUA_TSTRING) return lua_tolstring(L, slot, size);
  return onda_fail("bytes: expected a string, got %s", luaL_typename(L, slot));
}

static bool write_file(lua_State *L, const char *path, int slot) {
  size_t size = 0;
  const char *data = read_bytes(L, slot, &size);
  OndaOutput *output = data ? onda_output_open(path) : NULL;
  return onda_output_write(output, data, size) && onda_output_commit(output);
}

static bool append_file(lua_State *L, const char *path, int slot) {
  size_t size = 0;
  const char *data = read_bytes(L, slot, &size);
  return data && onda_append_file(path, data, size);
}

static const char *hash_bytes(lua_State *L, int slot) {
  size_t size = 0;
  const char *data = read_bytes(L, slot, &size);
  return data ? onda_hash_bytes(data, size) : NULL;
}

static mode_t kind_of(const char *path) {
  struct stat status;
  return stat(path, &status) == 0 ? status.st_mode & S_IFMT : 0;
}

// Opening a named pipe to ask would wait for its writer, and then break it.
static OndaPushed push_size(lua_State *L, const char *path) {
  struct stat status;
  if (stat(path, &status) != 0) return onda_push_status(L, onda_fail_on(path));
  if (S_ISDIR(status.st_mode)) return ONDA_REFUSE("%s: it is a folder", path);
  return onda_push_number(L, S_ISREG(status.st_mode) ? (double)status.st_size : 0);
}

static int is_child(const struct dirent *entry) {
  return strcmp(entry->d_name, ".") != 0 && strcmp(entry->d_name, "..") != 0;
}

static int by_name(const struct dirent **a, const struct dirent **b) { return strcmp((*a)->d_name, (*b)->d_name); }

static OndaPushed push_names(lua_State *L, const char *path) {
  struct dirent **entries = NULL;
  int count = scandir(path, &entries, is_child, by_name);
  if (count < 0) return onda_push_status(L, onda_fail_on(path));
  lua_createtable(L, count, 0);
  for (int i = 0; i < count; i++) {
    lua_pushstring(L, entries[i]->d_name);
    lua_rawseti(L, -2, i + 1);
    free(entries[i]);
  }
  free(entries);
  return (OndaPushed){1};
}

static OndaPushed push_real_path(lua_State *L, const char *path) {
  char resolved[PATH_MAX];
  return realpath(path, resolved) ? onda_push_text(L, resolved) : onda_push_flag(L, false);
}

#define NOTE "onda.fs.write(\"note.txt\", \"hello\")\n"

// clang-format off
ROW(fs, read, "path: string", "string", push_file(L, TEXT(0)),
    "The bytes of a file.", NOTE "return onda.fs.read \"note.txt\"")
ROW(fs, write, "path: string, bytes: any", "", write_file(L, TEXT(0), SLOT(1)),
    "Writes a string to a file, whole or not at all: after a failure, an earlier file is as it was.",
    "onda.fs.write(\"note.txt\", \"hello\")")
ROW(fs, append, "path: string, bytes: any", "", append_file(L, TEXT(0), SLOT(1)),
    "Adds a string to the end of a file, whole or not at all. A missing file is made.",
    "onda.fs.append(\"log.txt\", \"one line\\n\")")
ROW(fs, exists, "path: string", "boolean", onda_push_flag(L, kind_of(TEXT(0)) != 0),
    "Whether there is a file or a folder at the path.", "onda.fs.exists \"room.json\"")
ROW(fs, is_folder, "path: string", "boolean", onda_push_flag(L, kind_of(TEXT(0)) == S_IFDIR),
    "Whether there is a folder at the path.", "onda.fs.is_folder \".\"")
ROW(fs, size, "path: string", "integer", push_size(L, TEXT(0)),
    "The size of a file in bytes.", NOTE "return onda.fs.size \"note.txt\"")
ROW(fs, make_folder, "path: string", "", onda_make_folder(TEXT(0)),
    "Makes a folder and its parents, unless they exist.", "onda.fs.make_folder \"runs/first\"")
ROW(fs, list, "path: string", "string[]", push_names(L, TEXT(0)),
    "The names in a folder, sorted.", "onda.fs.list \".\"")
ROW(fs, remove, "path: string, recursive: boolean = false", "", onda_remove(TEXT(0), FLAG(1)),
    "Removes a file or an empty folder, if it is there; with `recursive`, a folder and all in it. "
    "Links are not followed.",
    NOTE "onda.fs.remove \"note.txt\"")
ROW(fs, rename, "from: string, to: string", "", onda_rename(TEXT(0), TEXT(1)),
    "Moves a file or a folder within its file system, in place of any file at `to`.",
    NOTE "onda.fs.rename(\"note.txt\", \"greeting.txt\")")
ROW(fs, hash, "path: string", "string", onda_hash_file(TEXT(0)),
    "The SHA-256 of a file, in hexadecimal.", NOTE "return onda.fs.hash \"note.txt\"")
ROW(fs, hash_bytes, "bytes: any", "string", hash_bytes(L, SLOT(0)),
    "The SHA-256 of a string, in hexadecimal.", "onda.fs.hash_bytes \"hello\"")
ROW(internal, replace, "finished: string, path: string", "", onda_replace(TEXT(0), TEXT(1)), "", "")
ROW(internal, real_path, "path: string", "string|false", push_real_path(L, TEXT(0)), "", "")
