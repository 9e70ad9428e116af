// MATLAB files of versions 4 to 7.3, through libmatio.
#include "core/loop.h"
#include "io/bytes.h"
#include "io/readers.h"

#include <matio.h>
#include <stdio.h>
#include <string.h>

// clang-format off
#define SYMBOLS(X) \
  X(Mat_Open) X(Mat_LogInitFunc) X(Mat_VarReadNext) X(Mat_VarFree) X(Mat_VarGetNumberOfFields) \
  X(Mat_VarGetStructFieldnames) X(Mat_SizeOf)
// clang-format on
#define MEMBER(name) ONDA_SYMBOL(name);
#define IMPORT(name) ONDA_IMPORT(matio, name),

static struct {
  SYMBOLS(MEMBER)
} matio;

static const char FILES[] = "libmatio.so libmatio.so.14 libmatio.so.13 libmatio.so.12 libmatio.so.11";
static OndaLibrary library = {FILES, "libmatio11", (OndaImport[]){SYMBOLS(IMPORT){0}}};

// The part of HDF5 that `keep_class_names` needs, from the copy that libmatio has loaded.
typedef int (*Conversion)(int64_t from, int64_t to, const int *command);
static struct {
  int (*H5open)(void);
  int (*H5Tregister)(int soft, const char *name, int64_t from, int64_t to, Conversion conversion);
  int (*H5Tis_variable_str)(int64_t type);
  size_t (*H5Tget_size)(int64_t type);
  const int64_t *H5T_C_S1_g;
} hdf5;

static OndaLibrary hdf5_library = {FILES, "libmatio11",
                                   (OndaImport[]){ONDA_IMPORT(hdf5, H5open),
                                                  ONDA_IMPORT(hdf5, H5Tregister),
                                                  ONDA_IMPORT(hdf5, H5Tis_variable_str),
                                                  ONDA_IMPORT(hdf5, H5Tget_size),
                                                  ONDA_IMPORT(hdf5, H5T_C_S1_g),
                                                  {0}}};

// Command 0 asks whether a conversion applies.
static int copy_string(int64_t from, int64_t to, const int *command) {
  bool applies = *command != 0 || (hdf5.H5Tget_size(from) == hdf5.H5Tget_size(to) && !hdf5.H5Tis_variable_str(from) &&
                                   !hdf5.H5Tis_variable_str(to));
  return applies ? 0 : -1;
}

// Python's writers of version 7.3 pad strings otherwise than MATLAB. HDF5 then cuts the last letter off a class's name
// for libmatio 1.5.23, which takes a "doubl" for an empty array. So strings of equal size are left as they are.
static void keep_class_names(void) {
  if (onda_library_load(&hdf5_library) && hdf5.H5open() >= 0)
    hdf5.H5Tregister(1, "copy", *hdf5.H5T_C_S1_g, *hdf5.H5T_C_S1_g, copy_string);
}

// libmatio reports a damaged variable only to its log, and goes on.
static char complaint[200];
static char skipped[200]; // the names of the objects that were left out

static void note(int level, char *message) {
  if (level <= MATIO_LOG_LEVEL_CRITICAL && !*complaint) snprintf(complaint, sizeof complaint, "%s", message);
}

// A flat tensor of `count` numbers.
static OndaTensor *numbers(const void *data, enum matio_types type, int64_t count) {
  static const OndaEncoding encodings[] = {[MAT_T_INT8] = ONDA_I1,   [MAT_T_UINT8] = ONDA_U1,  [MAT_T_INT16] = ONDA_I2,
                                           [MAT_T_UINT16] = ONDA_U2, [MAT_T_INT32] = ONDA_I4,  [MAT_T_UINT32] = ONDA_U4,
                                           [MAT_T_SINGLE] = ONDA_F4, [MAT_T_DOUBLE] = ONDA_F8, [MAT_T_INT64] = ONDA_I8,
                                           [MAT_T_UINT64] = ONDA_U8, [MAT_T_UTF8] = ONDA_U1,   [MAT_T_UTF16] = ONDA_U2,
                                           [MAT_T_UTF32] = ONDA_U4};
  if (count == 0) return onda_empty(ONDA_FLOAT64, ONDA_SHAPE(0));
  if (!data || type > MAT_T_UTF32 || encodings[type] == ONDA_B1) return onda_fail("damaged: an array has no values");
  int64_t width = type == MAT_T_UTF8 ? 1 : type == MAT_T_UTF16 ? 2 : (int64_t)matio.Mat_SizeOf(type);
  OndaTensor *bytes = onda_claim(ONDA_BOOL, ONDA_SHAPE(count * width));
  if (!bytes) return NULL;
  memcpy(bytes->data, data, (size_t)(count * width));
  OndaTensor *x = onda_decode(bytes, encodings[type], false, ONDA_SHAPE(count), false);
  for (int64_t i = 0; x && type == MAT_T_UINT64 && i < count; i++)
    if (((int64_t *)x->data)[i] < 0) return onda_fail("it holds a uint64 that is too large for int64");
  return x;
}

static OndaTensor *values(const matvar_t *variable, const void *data, int64_t count) {
  if (!variable->isComplex || !data) {
    OndaTensor *x = numbers(data, variable->data_type, count);
    return x && variable->isLogical ? onda_copy(x, ONDA_BOOL) : x;
  }
  const mat_complex_split_t *split = data;
  const OndaTensor *parts[] = {numbers(split->Re, variable->data_type, count),
                               numbers(split->Im, variable->data_type, count)};
  if (!parts[0] || !parts[1]) return NULL;
  bool single = parts[0]->type == ONDA_FLOAT32;
  OndaTensor *x = onda_empty(single ? ONDA_COMPLEX64 : ONDA_COMPLEX128, ONDA_SHAPE(count));
  for (size_t i = 0; x && i < 2; i++)
    onda_convert((OndaRun){(char *)x->data + i * onda_type_size(x->type) / 2, single ? ONDA_FLOAT32 : ONDA_FLOAT64, 2},
                 (OndaRun){parts[i]->data, parts[i]->type, 1}, count);
  return x;
}

// MATLAB's first index runs fastest.
static OndaTensor *in_rows(OndaTensor *flat, OndaShape shape) {
  OndaShape strides = {shape.rank, {1}};
  for (int i = 1; i < shape.rank; i++) strides.size[i] = strides.size[i - 1] * shape.size[i - 1];
  return flat ? onda_restride(flat, 0, shape, strides) : NULL;
}

static OndaTensor *from_sparse(const matvar_t *variable, OndaShape shape) {
  const mat_sparse_t *sparse = variable->data;
  if (!sparse || shape.rank != 2) return onda_fail("damaged: a sparse array has no values");
  const OndaTensor *given = values(variable, sparse->data, sparse->ndata);
  OndaTensor *x = given ? onda_claim(given->type, shape) : NULL;
  for (int64_t column = 0; x && column + 1 < sparse->njc; column++)
    for (int64_t i = sparse->jc[column]; i < sparse->jc[column + 1]; i++) {
      if (i >= sparse->nir || i >= sparse->ndata || column >= shape.size[1] || sparse->ir[i] >= shape.size[0])
        return onda_fail("damaged: an entry lies outside its sparse array");
      memcpy(onda_at(x, sparse->ir[i] * shape.size[1] + column), onda_at(given, i), onda_type_size(x->type));
    }
  return x;
}

static char *put_utf8(char *out, int64_t code) {
  int tail = code < 0x80 ? 0 : code < 0x800 ? 1 : code < 0x10000 ? 2 : 3;
  *out++ = (char)(tail ? (0xFF80 >> tail | code >> 6 * tail) & 0xFF : code);
  while (tail--) *out++ = (char)(0x80 | (code >> 6 * tail & 0x3F));
  return out;
}

// One row of characters is a text, and several are a list of texts.
static bool emit_characters(const char *name, const matvar_t *variable, OndaShape shape) {
  int64_t count = onda_count(shape), rows = shape.size[0];
  if (count == 0 || !variable->data) return onda_emit_text(name, "", 0);
  bool encoded = variable->data_type == MAT_T_UTF8;
  const OndaTensor *units = numbers(variable->data, variable->data_type, encoded ? (int64_t)variable->nbytes : count);
  if (!units || units->type != ONDA_INT64) return onda_fail("damaged: a text holds no characters");
  int64_t *codes = units->data, found = 0;
  for (int64_t i = 0; i < onda_numel(units); i++) { // joins the units of each character, in place
    int64_t unit = codes[i];
    if (encoded && unit >> 6 == 2 && found)
      codes[found - 1] = (codes[found - 1] << 6 | (unit & 0x3F)) & 0x1FFFFF;
    else if (rows == 1 && unit >> 10 == 0x37 && found)
      codes[found - 1] = 0x10000 + ((codes[found - 1] & 0x3FF) << 10) + (unit & 0x3FF);
    else
      codes[found++] = encoded && unit >= 0xC0 ? unit & (unit >= 0xF0 ? 7 : unit >= 0xE0 ? 15 : 31) : unit;
  }
  if (found < rows) return onda_fail("damaged: a text has more rows than characters");
  char *text = onda_scratch(found, 4);
  bool ok = text && (rows == 1 || onda_emit_group(name));
  for (int64_t row = 0; ok && row < rows; row++) {
    char *end = text;
    for (int64_t i = row; i < found; i += rows) end = put_utf8(end, codes[i]);
    ok = onda_emit_text(rows == 1 ? name : "", text, (size_t)(end - text));
  }
  return ok && (rows == 1 || onda_emit_end());
}

static bool emit_variable(const char *name, matvar_t *variable);

static bool emit_members(const char *name, matvar_t *variable, int64_t count) {
  matvar_t **members = variable->data;
  bool cell = variable->class_type == MAT_C_CELL, listed = cell || count != 1;
  int64_t fields = cell ? 0 : matio.Mat_VarGetNumberOfFields(variable);
  char *const *names = fields ? matio.Mat_VarGetStructFieldnames(variable) : NULL;
  bool ok = !listed || onda_emit_group(name);
  for (int64_t i = 0; ok && cell && members && i < count; i++) ok = emit_variable("", members[i]);
  for (int64_t i = 0; ok && !cell && i < (members ? count : !listed); i++) {
    ok = onda_emit_group(listed ? "" : name);
    for (int64_t k = 0; ok && members && names && k < fields; k++)
      ok = emit_variable(names[k] ? names[k] : "", members[i * fields + k]);
    ok = ok && onda_emit_end();
  }
  return ok && (!listed || onda_emit_end());
}

static bool emit_variable(const char *name, matvar_t *variable) {
  bool empty = !variable || (variable->class_type == MAT_C_EMPTY && (!variable->rank || !variable->dims[0]));
  if (empty) return onda_emit_tensor(name, onda_empty(ONDA_FLOAT64, ONDA_SHAPE(0, 0)));
  if (variable->class_type == MAT_C_EMPTY || variable->class_type == MAT_C_OBJECT ||
      variable->class_type > MAT_C_UINT64) {
    size_t used = strlen(skipped);
    snprintf(skipped + used, sizeof skipped - used, "%s%s", used ? ", " : "", *name ? name : "an unnamed one");
    return *name || (onda_emit_group("") && onda_emit_end()); // a list keeps its numbering
  }
  OndaShape shape = {.rank = variable->rank};
  if (shape.rank < 1 || shape.rank > ONDA_MAX_RANK || !variable->dims)
    return onda_fail("%s has %d dimensions, and a tensor 1 to %d", name, shape.rank, ONDA_MAX_RANK);
  for (int i = 0; i < shape.rank; i++) shape.size[i] = (int64_t)variable->dims[i];
  if (!onda_check_shape(shape)) return false;
  switch (variable->class_type) {
  case MAT_C_CELL:
  case MAT_C_STRUCT: return emit_members(name, variable, onda_count(shape));
  case MAT_C_CHAR: return emit_characters(name, variable, shape);
  case MAT_C_SPARSE: return onda_emit_tensor(name, from_sparse(variable, shape));
  default: return onda_emit_tensor(name, in_rows(values(variable, variable->data, onda_count(shape)), shape));
  }
}

static bool read_file(const char *path, const void *context) {
  keep_class_names();
  matio.Mat_LogInitFunc("onda", note);
  mat_t *file = matio.Mat_Open(path, MAT_ACC_RDONLY);
  if (!file) return onda_fail("it is truncated or damaged, or is no MATLAB file");
  bool ok = onda_emit_group("variables");
  for (matvar_t *variable; ok && (variable = matio.Mat_VarReadNext(file)) && !*complaint;) {
    OndaScope scope = onda_scope_open();
    const char *name = variable->name ? variable->name : "";
    if (*name || variable->class_type > MAT_C_UINT64) // the data of objects comes last, without a name
      ok = emit_variable(*name ? name : "an object", variable);
    onda_scope_close(scope);
    matio.Mat_VarFree(variable);
  }
  if (*complaint) return onda_fail("libmatio cannot read it, so it may be damaged: %s", complaint);
  return ok && onda_emit_end() && onda_emit_text("skipped", skipped, strlen(skipped));
}

OndaAnswer *onda_read_matlab(const char *path) { return onda_isolate_reader(&library, read_file, path); }
