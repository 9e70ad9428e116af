#include "core/format.h"

#include <math.h>
#include <stdarg.h>
#include <stdio.h>
#include <string.h>

enum { TEXT_BYTES = 1 << 16, CELL_BYTES = 64, SHOWN_WHOLE = 200, EDGE = 3, LINE_COLUMNS = 96 };

typedef struct {
  const OndaTensor *x;
  int64_t edge; // elements shown at each end of a dimension
  int width;    // of the widest cell
  char *text;   // NULL on the pass that measures cells
  size_t used;
} Printer;

__attribute__((format(printf, 2, 3))) static void append(Printer *printer, const char *format, ...) {
  if (!printer->text || printer->used >= TEXT_BYTES) return;
  va_list arguments;
  va_start(arguments, format);
  printer->used += (size_t)vsnprintf(printer->text + printer->used, TEXT_BYTES - printer->used, format, arguments);
  va_end(arguments);
}

static void print_cell(Printer *printer, int64_t offset) {
  OndaRun element = {onda_at(printer->x, offset), printer->x->type, 1};
  double parts[2];
  char cell[CELL_BYTES];
  onda_convert((OndaRun){parts, ONDA_COMPLEX128, 1}, element, 1);
  for (int i = 0; i < 2; i++)
    if (isnan(parts[i])) parts[i] = NAN; // its sign means nothing
  if (element.type == ONDA_BOOL)
    snprintf(cell, sizeof cell, "%s", parts[0] != 0 ? "true" : "false");
  else if (element.type == ONDA_INT64)
    snprintf(cell, sizeof cell, "%" PRId64, *(int64_t *)element.data);
  else if (onda_is_complex(element.type))
    snprintf(cell, sizeof cell, "%.5g%+.5gi", parts[0], parts[1]);
  else
    snprintf(cell, sizeof cell, "%.5g", parts[0]);
  if ((int)strlen(cell) > printer->width) printer->width = (int)strlen(cell);
  append(printer, "%*s", printer->x->rank > 1 ? printer->width : 0, cell);
}

static void print_block(Printer *printer, int axis, int64_t offset) {
  const OndaTensor *x = printer->x;
  if (axis == x->rank) {
    print_cell(printer, offset);
    return;
  }
  bool innermost = axis == x->rank - 1;
  int64_t per_line = innermost ? LINE_COLUMNS / (printer->width + 2) : 1;
  append(printer, "[");
  for (int64_t i = 0, shown = 0; i < x->size[axis]; i++, shown++) {
    if (shown > 0 && shown % per_line == 0)
      append(printer, ",\n%s%*s", axis < x->rank - 2 ? "\n" : "", axis + 1, "");
    else if (shown > 0)
      append(printer, ", ");
    if (i == printer->edge && x->size[axis] > 2 * printer->edge) {
      append(printer, "...");
      i = x->size[axis] - printer->edge - 1;
    } else {
      print_block(printer, axis + 1, offset + i * x->stride[axis]);
    }
  }
  append(printer, "]");
}

const char *onda_format(OndaTensor *x) {
  char *text = x ? onda_scratch(TEXT_BYTES, 1) : NULL;
  if (!text) return NULL;
  int64_t count = onda_numel(x);
  Printer printer = {.x = x, .edge = count <= SHOWN_WHOLE ? count : x->rank <= 3 ? EDGE : 1};
  if (count > 0) print_block(&printer, 0, 0);
  printer.text = text;
  if (count > 0)
    print_block(&printer, 0, 0);
  else
    append(&printer, "[]");
  append(&printer, "%s(%s", x->rank > 1 ? "\n" : "  ", onda_type_names[x->type]);
  if (x->rank > 0) append(&printer, " %s", ONDA_TEXT(x->shape));
  append(&printer, "%s)", x->requires_grad ? ", requires grad" : "");
  return text;
}
