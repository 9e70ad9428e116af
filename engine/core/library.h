// Shared libraries that are loaded on first use, so that starting up stays instant.
//
//   static struct { ONDA_SYMBOL(sf_open); } sndfile;
//   static const OndaImport imports[] = {ONDA_IMPORT(sndfile, sf_open), {0}};
//   static OndaLibrary library = {"libsndfile.so.1", "libsndfile1", imports};
//   if (onda_library_load(&library)) sndfile.sf_open(...);
#pragma once

typedef struct {
  const char *name;
  void *slot; // where the symbol's address goes
} OndaImport;

typedef struct {
  const char *file;          // or several with spaces between them, where releases differ: the first that opens
  const char *package;       // named in the message when the file is missing
  const OndaImport *imports; // ends with {0}
  bool loaded;
} OndaLibrary;

// NOLINTNEXTLINE(bugprone-macro-parentheses): declares a member
#define ONDA_SYMBOL(name) typeof(name) *name
#define ONDA_IMPORT(table, name) {#name, &(table).name}

bool onda_library_load(OndaLibrary *library);
