// netCDF-4, the container of SOFA files.
#include "io/readers.h"

#include <netcdf.h>
#include <stdlib.h>
#include <string.h>

// clang-format off
#define SYMBOLS(X) \
  X(nc_open) X(nc_create) X(nc_close) X(nc_strerror) X(nc_inq_nvars) X(nc_inq_varnatts) X(nc_inq_attname) \
  X(nc_inq_att) X(nc_get_att_text) X(nc_get_att_string) X(nc_get_att_double) X(nc_inq_varndims) X(nc_inq_var) \
  X(nc_inq_dim) X(nc_inq_dimid) X(nc_get_var_text) X(nc_get_var_string) X(nc_get_var_double) X(nc_def_dim) \
  X(nc_def_var) X(nc_def_var_deflate) X(nc_put_att_text) X(nc_put_var_double) X(nc_enddef)
// clang-format on
#define MEMBER(name) ONDA_SYMBOL(name);
#define IMPORT(name) ONDA_IMPORT(netcdf, name),

static struct {
  SYMBOLS(MEMBER)
} netcdf;

static OndaLibrary library = {"libnetcdf.so libnetcdf.so.22 libnetcdf.so.19", "libnetcdf19",
                              (OndaImport[]){SYMBOLS(IMPORT){0}}};

static bool check(int status) { return status == NC_NOERR || onda_fail("%s", netcdf.nc_strerror(status)); }

static bool is_number(nc_type type) { return type >= NC_BYTE && type < NC_STRING && type != NC_CHAR; }

static bool emit_string(const char *name, const char *text, size_t most) {
  return onda_emit_text(name, text ? text : "", text ? strnlen(text, most) : 0);
}

static bool emit_attribute(int file, int variable, const char *name) {
  nc_type type = NC_NAT;
  size_t size = 0;
  if (!check(netcdf.nc_inq_att(file, variable, name, &type, &size))) return false;
  OndaTensor *x = onda_claim(ONDA_FLOAT64, ONDA_SHAPE((int64_t)size)); // room for letters or pointers too
  if (!x) return false;
  if (size == 0) return emit_string(name, "", 0);
  if (type == NC_CHAR)
    return check(netcdf.nc_get_att_text(file, variable, name, x->data)) && emit_string(name, x->data, size);
  if (type == NC_STRING)
    return check(netcdf.nc_get_att_string(file, variable, name, x->data)) &&
           emit_string(name, *(char **)x->data, INT32_MAX);
  return !is_number(type) ||
         (check(netcdf.nc_get_att_double(file, variable, name, x->data)) && onda_emit_tensor(name, x));
}

static bool emit_attributes(int file, int variable) {
  int count = 0;
  char name[NC_MAX_NAME + 1];
  bool ok = check(netcdf.nc_inq_varnatts(file, variable, &count)) && onda_emit_group("attributes");
  for (int i = 0; ok && i < count; i++)
    ok = check(netcdf.nc_inq_attname(file, variable, i, name)) && emit_attribute(file, variable, name);
  return ok && onda_emit_end();
}

static bool emit_value(int file, int variable, nc_type type, OndaShape shape) {
  OndaTensor *x = onda_claim(ONDA_FLOAT64, shape);
  if (!x) return false;
  if (is_number(type)) return check(netcdf.nc_get_var_double(file, variable, x->data)) && onda_emit_tensor("value", x);
  if (type != NC_CHAR && type != NC_STRING) return true;
  int64_t width = type == NC_CHAR ? onda_last_size(x) : 1;
  bool ok = check(type == NC_CHAR ? netcdf.nc_get_var_text(file, variable, x->data)
                                  : netcdf.nc_get_var_string(file, variable, x->data)) &&
            onda_emit_group("value");
  for (int64_t i = 0; ok && i < onda_numel(x); i += width)
    ok = type == NC_CHAR ? emit_string("", (char *)x->data + i, (size_t)width)
                         : emit_string("", ((char **)x->data)[i], INT32_MAX);
  return ok && onda_emit_end();
}

static bool emit_variable(int file, int variable) {
  char name[NC_MAX_NAME + 1];
  int dimensions[ONDA_MAX_RANK];
  nc_type type = NC_NAT;
  OndaShape shape = {0};
  if (!check(netcdf.nc_inq_varndims(file, variable, &shape.rank))) return false;
  if (shape.rank > ONDA_MAX_RANK) return onda_fail("a variable has over %d dimensions", ONDA_MAX_RANK);
  bool ok = check(netcdf.nc_inq_var(file, variable, name, &type, NULL, dimensions, NULL)) && onda_emit_group(name) &&
            emit_attributes(file, variable) && onda_emit_group("dimensions");
  for (int i = 0; ok && i < shape.rank; i++) {
    size_t size = 0;
    ok = check(netcdf.nc_inq_dim(file, dimensions[i], name, &size)) && emit_string("", name, sizeof name);
    shape.size[i] = (int64_t)size;
  }
  return ok && onda_emit_end() && emit_value(file, variable, type, shape) && onda_emit_end();
}

static bool read_file(const char *path, const void *context) {
  int file = 0, count = 0, status = netcdf.nc_open(path, NC_NOWRITE, &file);
  if (status != NC_NOERR) return onda_fail("it is truncated or damaged (%s)", netcdf.nc_strerror(status));
  bool ok =
      check(netcdf.nc_inq_nvars(file, &count)) && emit_attributes(file, NC_GLOBAL) && onda_emit_group("variables");
  for (int i = 0; ok && i < count; i++) ok = emit_variable(file, i);
  return ok && onda_emit_end();
}

OndaAnswer *onda_read_netcdf(const char *path) { return onda_isolate_reader(&library, read_file, path); }

static bool define_variable(int file, const char *name, const char *letters, const OndaTensor *x, int *variable) {
  int dimensions[ONDA_MAX_RANK];
  bool ok = x && strlen(letters) == (size_t)x->rank;
  for (int i = 0; ok && i < x->rank; i++) {
    size_t size = 0;
    ok = check(netcdf.nc_inq_dimid(file, (char[]){letters[i], 0}, &dimensions[i])) &&
         check(netcdf.nc_inq_dim(file, dimensions[i], NULL, &size)) && (int64_t)size == x->size[i];
  }
  if (!ok) return onda_fail("the values of %s do not fit its dimensions %s", name, letters);
  return check(netcdf.nc_def_var(file, name, NC_DOUBLE, x->rank, dimensions, variable)) &&
         check(netcdf.nc_def_var_deflate(file, *variable, 1, 1, 1));
}

static bool write_file(const char *path, const void *context) {
  const OndaNetcdf *content = context;
  int file = 0, variable = NC_GLOBAL, count = 0, dimension = 0;
  bool ok = check(netcdf.nc_create(path, NC_NETCDF4 | NC_CLOBBER, &file));
  for (const char *at = content->layout, *end = at + content->layout_size; ok && at < end;) {
    const char *fields[3];
    for (int i = 0; i < 3; i++) {
      fields[i] = at < end ? at : "";
      at += at < end ? strlen(at) + 1 : 0;
    }
    if (*fields[0] == 'd') ok = check(netcdf.nc_def_dim(file, fields[1], strtoul(fields[2], NULL, 10), &dimension));
    if (*fields[0] == 'a') ok = check(netcdf.nc_put_att_text(file, variable, fields[1], strlen(fields[2]), fields[2]));
    if (*fields[0] == 'v')
      ok = define_variable(file, fields[1], fields[2], count < content->count ? content->values[count++] : NULL,
                           &variable);
  }
  ok = ok && check(netcdf.nc_enddef(file));
  for (int i = 0; ok && i < count; i++) ok = check(netcdf.nc_put_var_double(file, i, content->values[i]->data));
  return (ok && check(netcdf.nc_close(file))) || onda_fail("it could not be written: %s", onda_error());
}

bool onda_write_netcdf(const char *path, const OndaNetcdf *content) {
  int64_t bytes = 0;
  for (int i = 0; i < content->count; i++) bytes += onda_numel(content->values[i]) * (int64_t)sizeof(double);
  return onda_isolate(&library, write_file, path, content, bytes);
}
