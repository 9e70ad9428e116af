// Reading a row's arguments from the Lua stack, by the signature that the row declares.
#include "bind/bind.h"

#include <locale.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

enum { MOST_WORDS = 16 };

typedef enum { TENSOR, TENSORS, INTEGERS, VARIADIC, INTEGER, NUMBER, FLAG, TEXT, FUNCTION, TABLE, ANY, WORD } Kind;

static const char *const kind_names[WORD] = {"Tensor",  "Tensor[]", "integers", "integers...", "integer", "number",
                                             "boolean", "string",   "function", "table",       "any"};

typedef struct {
  Kind kind;
  bool required;
  OndaArgument fallback;
  const char *words[MOST_WORDS];
  int word_count;
} Parameter;

typedef struct OndaSignature {
  int count;
  const char *names[ONDA_MAX_PARAMETERS];
  Parameter parameters[ONDA_MAX_PARAMETERS];
  char text[]; // the declaration, cut into the strings above
} OndaSignature;

static int find_word(const char *word, const char *const *words, int count) {
  for (int i = 0; i < count; i++)
    if (strcmp(word, words[i]) == 0) return i;
  return -1;
}

// A script or a host program may have chosen a locale whose decimal mark is a comma.
static double read_decimal(const char *text) {
  static locale_t plain;
  if (!plain) plain = newlocale(LC_ALL_MASK, "C", NULL);
  return strtod_l(text, NULL, plain);
}

static void parse_type(Parameter *parameter, char *type, const char *fallback) {
  int kind = find_word(type, kind_names, WORD);
  parameter->kind = kind < 0 ? WORD : (Kind)kind;
  if (strcmp(type, "dtype") == 0) {
    memcpy(parameter->words, onda_type_names, sizeof onda_type_names);
    parameter->word_count = ONDA_TYPE_COUNT;
  } else {
    while (kind < 0 && type && parameter->word_count < MOST_WORDS)
      parameter->words[parameter->word_count++] = strsep(&type, "|");
  }
  OndaArgument *value = &parameter->fallback;
  if (!fallback) return;
  switch (parameter->kind) {
  case WORD: value->integer = find_word(fallback, parameter->words, parameter->word_count); break;
  case INTEGER: value->integer = strtoll(fallback, NULL, 10); break;
  case INTEGERS: value->integers = ONDA_SHAPE(strtoll(fallback, NULL, 10)); break;
  case FLAG: value->flag = strcmp(fallback, "true") == 0; break;
  case TEXT: value->text = fallback; break;
  default: value->number = read_decimal(fallback);
  }
}

// Reads "name: type, name?: type, name: type = default". The result lasts as long as the process.
static OndaSignature *parse_signature(const char *declaration) {
  size_t bytes = strlen(declaration) + 1;
  OndaSignature *signature = calloc(1, sizeof *signature + bytes);
  if (!signature) return onda_fail("out of memory");
  char *rest = memcpy(signature->text, declaration, bytes);
  while (rest && *rest && signature->count < ONDA_MAX_PARAMETERS) {
    char *entry = strsep(&rest, ","), *place = NULL;
    bool optional = strchr(entry, '?');
    signature->names[signature->count] = strtok_r(entry, " ?:=", &place);
    char *type = strtok_r(NULL, " ?:=", &place), *fallback = strtok_r(NULL, " ?:=", &place);
    Parameter *parameter = &signature->parameters[signature->count++];
    parameter->required = !optional && !fallback;
    parse_type(parameter, type, fallback);
  }
  return signature;
}

static bool expected(lua_State *L, int slot, const char *what) {
  return onda_fail("expected %s, got %s", what, onda_to_tensor(L, slot) ? "a tensor" : luaL_typename(L, slot));
}

bool onda_read_integer(lua_State *L, int slot, int64_t *value) {
  if (lua_type(L, slot) != LUA_TNUMBER) return expected(L, slot, "a whole number");
  double number = lua_tonumber(L, slot);
  if (number != floor(number)) return onda_fail("expected a whole number, got %.14g", number);
  if (fabs(number) > 0x1p53) return onda_fail("%g is too large", number);
  *value = (int64_t)number;
  return true;
}

static bool append_integer(lua_State *L, int slot, OndaShape *list) {
  if (list->rank == ONDA_MAX_RANK) return onda_fail("at most %d numbers fit", ONDA_MAX_RANK);
  return onda_read_integer(L, slot, &list->size[list->rank++]);
}

static bool read_integers(lua_State *L, int slot, OndaShape *list) {
  *list = ONDA_SCALAR;
  if (!lua_istable(L, slot)) return append_integer(L, slot, list);
  bool ok = true;
  for (int i = 1; ok && i <= (int)lua_objlen(L, slot); i++) {
    lua_rawgeti(L, slot, i);
    ok = append_integer(L, -1, list);
    lua_pop(L, 1);
  }
  return ok;
}

static bool read_tensors(lua_State *L, int slot, OndaList *list) {
  if (!lua_istable(L, slot)) return expected(L, slot, "a list of tensors");
  int count = (int)lua_objlen(L, slot);
  OndaTensor **items = onda_scratch(count, sizeof(OndaTensor *));
  for (int i = 0; items && i < count; i++) {
    lua_rawgeti(L, slot, i + 1);
    items[i] = onda_hold(onda_read_tensor(L, lua_gettop(L)));
    lua_pop(L, 1);
    if (!items[i]) return onda_fail("item %d: %s", i + 1, onda_error());
  }
  *list = (OndaList){items, count};
  return items;
}

static bool read_text(lua_State *L, int slot, const char **text) {
  size_t length = 0;
  if (lua_type(L, slot) != LUA_TSTRING) return expected(L, slot, "a string");
  *text = lua_tolstring(L, slot, &length);
  return strlen(*text) == length || onda_fail("the string holds a zero byte");
}

static bool read_word(lua_State *L, int slot, const Parameter *parameter, int64_t *index) {
  const char *word = "";
  if (!read_text(L, slot, &word)) return false;
  *index = find_word(word, parameter->words, parameter->word_count);
  if (*index < 0) onda_set_unknown("value", word, parameter->words, parameter->word_count);
  return *index >= 0;
}

static bool read_value(lua_State *L, int slot, const Parameter *parameter, OndaArgument *value) {
  value->given = true;
  switch (parameter->kind) {
  case TENSOR: return (value->tensor = onda_read_tensor(L, slot));
  case TENSORS: return read_tensors(L, slot, &value->tensors);
  case INTEGERS:
  case VARIADIC: return read_integers(L, slot, &value->integers);
  case INTEGER: return onda_read_integer(L, slot, &value->integer);
  case TEXT: return read_text(L, slot, &value->text);
  case WORD: return read_word(L, slot, parameter, &value->integer);
  case NUMBER:
    value->number = lua_tonumber(L, slot);
    return lua_type(L, slot) == LUA_TNUMBER || expected(L, slot, "a number");
  case FLAG: value->flag = lua_toboolean(L, slot); return lua_isboolean(L, slot) || expected(L, slot, "true or false");
  case FUNCTION: value->slot = slot; return lua_isfunction(L, slot) || expected(L, slot, "a function");
  case TABLE: value->slot = slot; return lua_istable(L, slot) || expected(L, slot, "a table");
  default: value->slot = slot; return true;
  }
}

// The last argument holds options when it has named keys, or is empty where no list is needed.
static bool ends_with_options(lua_State *L, const OndaSignature *signature) {
  int top = lua_gettop(L);
  if (top == 0 || !lua_istable(L, top)) return false;
  Kind kind = top <= signature->count ? signature->parameters[top - 1].kind : WORD;
  if (kind == TABLE || kind == ANY) return false;
  if (lua_objlen(L, top) > 0) return false;
  lua_pushnil(L);
  bool named = lua_next(L, top);
  lua_settop(L, top);
  return named || kind > VARIADIC || (kind != VARIADIC && !signature->parameters[top - 1].required);
}

// Each value stays on the stack, so that SLOT can point at it.
static bool read_options(lua_State *L, int table, const OndaSignature *signature, OndaArgument *arguments) {
  for (lua_pushnil(L); lua_next(L, table); lua_insert(L, -2)) {
    if (lua_type(L, -2) != LUA_TSTRING) return onda_fail("the keys of the options must be names");
    const char *name = lua_tostring(L, -2);
    int i = find_word(name, signature->names, signature->count);
    if (i < 0) {
      onda_set_unknown("option", name, signature->names, signature->count);
      return false;
    }
    if (arguments[i].given) return onda_fail("%s is given twice", name);
    if (!read_value(L, lua_gettop(L), &signature->parameters[i], &arguments[i]))
      return onda_fail("%s: %s", name, onda_error());
    if (signature->parameters[i].kind >= FUNCTION && signature->parameters[i].kind <= ANY) arguments[i].slot--;
  }
  return true;
}

// The commonest call by far gives a tensor for every parameter.
static bool read_only_tensors(lua_State *L, const OndaSignature *signature, OndaArgument *arguments) {
  if (lua_gettop(L) != signature->count) return false;
  for (int i = 0; i < signature->count; i++) {
    arguments[i].given = true;
    arguments[i].tensor = signature->parameters[i].kind == TENSOR ? onda_to_tensor(L, i + 1) : NULL;
    if (!arguments[i].tensor || !arguments[i].tensor->data) return false;
  }
  return true;
}

bool onda_read_arguments(lua_State *L, OndaRow *row, OndaArgument *arguments) {
  if (!row->signature) row->signature = parse_signature(row->parameters);
  const OndaSignature *signature = row->signature;
  if (!signature) return false;
  if (read_only_tensors(L, signature, arguments)) return true;
  bool options = ends_with_options(L, signature);
  int positional = lua_gettop(L) - options, slot = 1;
  for (int i = 0; i < signature->count; i++) {
    const Parameter *parameter = &signature->parameters[i];
    arguments[i] = parameter->fallback;
    if (slot > positional) continue;
    bool ok = lua_isnil(L, slot) || read_value(L, slot, parameter, &arguments[i]);
    bool more = parameter->kind == VARIADIC && lua_type(L, slot) == LUA_TNUMBER;
    while (slot++, ok && more && slot <= positional) ok = append_integer(L, slot, &arguments[i].integers);
    if (!ok) return onda_fail("%s: %s", signature->names[i], onda_error());
  }
  for (; slot <= positional; slot++)
    if (!lua_isnil(L, slot)) return onda_fail("too many arguments: it takes (%s)", row->parameters);
  if (options && !lua_checkstack(L, 2 * ONDA_MAX_PARAMETERS + LUA_MINSTACK)) return onda_fail("out of stack space");
  if (options && !read_options(L, positional + 1, signature, arguments)) return false;
  for (int i = 0; i < signature->count; i++)
    if (signature->parameters[i].required && !arguments[i].given)
      return onda_fail("%s is missing: it takes (%s)", signature->names[i], row->parameters);
  return true;
}
