#include "core/library.h"

#include "core/error.h"

#include <dlfcn.h>
#include <string.h>

bool onda_library_load(OndaLibrary *library) {
  if (library->loaded) return true;
  void *handle = dlopen(library->file, RTLD_LAZY | RTLD_LOCAL);
  if (!handle) return onda_fail("this needs the package %s: %s", library->package, dlerror());
  for (const OndaImport *import = library->imports; import->name; import++) {
    void *address = dlsym(handle, import->name);
    if (!address)
      return onda_fail("%s has no %s: upgrade the package %s", library->file, import->name, library->package);
    memcpy(import->slot, &address, sizeof address);
  }
  library->loaded = true;
  return true;
}
