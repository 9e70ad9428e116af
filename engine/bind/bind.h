// The bridge between Lua and the engine.
//
// A function is declared by one ROW, which feeds its binding, `help`, the reference and the gradient test:
//
//   ROW(onda, sum, "x: Tensor, dim?: integers, keepdim: boolean = false", "Tensor",
//       onda_sum(TENSOR(0), INTEGERS(1), FLAG(2)),
//       "Sums over the given dimensions, or over all.", "onda.sum(onda.randn(2, 3), -1)")
//
// A script gives each parameter by position, or by name in a trailing table. `?` marks an optional one.
//
//   Tensor        TENSOR     a tensor, number, boolean or nested table of them; NULL when left out
//   Tensor[]      TENSORS    a list of those
//   integers      INTEGERS   a whole number or a list of up to 8; empty when left out
//   integers...   INTEGERS   the same, or all the remaining arguments; later parameters go by name
//   integer, number, boolean, string      INTEGER, NUMBER, FLAG, TEXT (NULL when left out)
//   dtype         TYPE       the name of an element type
//   a|b|c         CHOICE     one of these words, counted from 0
//   function, table, any     SLOT, the value's stack index
//
// The C type of the expression says what Lua gets: a tensor, values and indices, the tensors of a list, a
// number, a string, nothing (a bool that reports success), or the values that it pushed itself.
// Rows of module `onda` that start with a tensor are also methods; those of module `Tensor` are only that.
#pragma once

#include "ops/ops.h"

#include <lauxlib.h>
#include <limits.h>
#include <lua.h>

enum { ONDA_MAX_PARAMETERS = 13, ONDA_LINE_BYTES = 128 };

typedef struct {
  bool given;
  union {
    OndaTensor *tensor;
    OndaList tensors;
    OndaShape integers;
    int64_t integer;
    double number;
    bool flag;
    const char *text;
    int slot;
  };
} OndaArgument;

#define GIVEN(i) (arguments[i].given)
#define TENSOR(i) (arguments[i].tensor)
#define TENSORS(i) (arguments[i].tensors)
#define INTEGERS(i) (arguments[i].integers)
#define INTEGER(i) (arguments[i].integer)
#define NUMBER(i) (arguments[i].number)
#define FLAG(i) (arguments[i].flag)
#define TEXT(i) (arguments[i].text)
#define TYPE(i) ((OndaType)arguments[i].integer)
#define CHOICE(i) ((int)arguments[i].integer)
#define SLOT(i) (arguments[i].slot)

// How many values were pushed. Negative means failure, with the engine's message set.
typedef struct {
  int count;
} OndaPushed;
#define ONDA_FAILED ((OndaPushed){-1})
#define ONDA_REFUSE(...) (onda_set_error(__VA_ARGS__), ONDA_FAILED)

// A NULL value is a failure that has its message already.
OndaPushed onda_push_tensor(lua_State *L, OndaTensor *x);
OndaPushed onda_push_picked(lua_State *L, OndaPicked picked);
OndaPushed onda_push_tensors(lua_State *L, OndaList list);
OndaPushed onda_push_list(lua_State *L, OndaList list); // as one table, with `false` in place of NULL
OndaPushed onda_push_number(lua_State *L, double value);
OndaPushed onda_push_text(lua_State *L, const char *text);
OndaPushed onda_push_bytes(lua_State *L, const char *data, int64_t size);
OndaPushed onda_push_flag(lua_State *L, bool flag);
OndaPushed onda_push_shape(lua_State *L, OndaShape shape);
OndaPushed onda_push_nested(lua_State *L, OndaTensor *x); // as nested tables
static inline OndaPushed onda_push_status(lua_State *L, bool ok) { return (OndaPushed){ok ? 0 : -1}; }
static inline OndaPushed onda_push_done(lua_State *L, OndaPushed pushed) { return pushed; }

typedef struct OndaRow {
  const char *module, *name, *parameters, *returns, *summary, *example;
  OndaPushed (*run)(lua_State *L, const OndaArgument *arguments);
  bool defers;                     // see DEFERRING_ROW
  struct OndaSignature *signature; // parsed at the first call
  struct OndaRow *next;
} OndaRow;
extern OndaRow *onda_rows;

// clang-format off
#define ROW(...) DECLARE_ROW(false, __VA_ARGS__)
// A row that runs with `onda_defers` set, so that its operands and its result may have no elements yet: see
// core/deferred.h. The elementwise ops are such, and so are those that read only a tensor's shape or type.
#define DEFERRING_ROW(...) DECLARE_ROW(true, __VA_ARGS__)
#define DECLARE_ROW(defers, module, name, parameters, returns, expression, summary, example) \
  static OndaPushed run_##module##_##name(lua_State *L, const OndaArgument *arguments) { \
    return _Generic((expression), \
        OndaTensor *: onda_push_tensor, OndaPicked: onda_push_picked, OndaList: onda_push_tensors, \
        double: onda_push_number, const char *: onda_push_text, bool: onda_push_status, \
        OndaPushed: onda_push_done)(L, expression); \
  } \
  __attribute__((constructor)) static void add_##module##_##name(void) { \
    static OndaRow row = {#module, #name, parameters, returns, summary, example, run_##module##_##name, defers}; \
    row.next = onda_rows; \
    onda_rows = &row; \
  }
// clang-format on

// arguments.c. These never raise.
bool onda_read_arguments(lua_State *L, OndaRow *row, OndaArgument *arguments);
bool onda_read_integer(lua_State *L, int slot, int64_t *value);

// tensor.c
void onda_open_tensors(lua_State *L, int natives);
OndaTensor *onda_to_tensor(lua_State *L, int slot); // NULL, with no message, for any other value. It may be deferred.

// nested.c: a tensor, or a literal made from a number, a boolean or nested tables. Outside a DEFERRING_ROW, it has its
// elements.
OndaTensor *onda_read_tensor(lua_State *L, int slot);

// subscript.c
bool onda_read_subscript(lua_State *L, int slot, OndaSubscript *subscript);

// call.c
extern lua_State *onda_active_state; // the coroutine that entered the engine last

// Runs a row on the arguments that are on the stack, and raises its failure.
int onda_call(lua_State *L, OndaRow *row);

// Runs Lua's collector when tensors have piled up.
void onda_collect_if_due(lua_State *L);

// When set, runs each row in place of `row->run`, which it must call.
typedef OndaPushed (*OndaCallHook)(lua_State *L, const OndaRow *row, const OndaArgument *arguments);
extern OndaCallHook onda_call_hook;

// Both write "file:line": of a frame, or of the innermost one in a script. They return whether it is a script's.
bool onda_name_line(const lua_Debug *frame, char line[ONDA_LINE_BYTES]);
bool onda_script_line(lua_State *L, char line[ONDA_LINE_BYTES]);

// Raises the engine's message at the innermost line of a script that is not part of the library.
int onda_raise(lua_State *L);

// The Lua library lies at ../share/onda/lua from the program or from libonda, in a build as in an installation.
bool onda_find_library(const char *binary, char folder[PATH_MAX]);

// Makes `require "onda"` load the library from `folder`, and `require "onda.native"` give the rows by module.
void onda_open(lua_State *L, const char *folder);
