// The environment's settings, interrupts, and tensors over memory that a host program owns.
#include "bind/host.h"
#include "bind/bind.h"
#include "signal/kiss.h"

#include <stdlib.h>

bool onda_apply_environment(void) {
  const char *threads = getenv("ONDA_THREADS"), *isa = getenv("ONDA_ISA"), *fft = getenv("ONDA_FFT");
  char *end = NULL;
  if (threads && *threads) {
    int64_t count = strtoll(threads, &end, 10);
    if (!onda_set_threads(*end ? 0 : count)) return onda_fail("ONDA_THREADS is \"%s\": %s", threads, onda_error());
  }
  if (fft && *fft && !onda_set_fft_backend(fft)) return onda_fail("ONDA_FFT: %s", onda_error());
  return !isa || !*isa || onda_set_isa(isa) || onda_fail("ONDA_ISA: %s", onda_error());
}

static void stop_script(lua_State *L, lua_Debug *frame) {
  if (onda_interrupt_pending()) onda_raise(L);
}

void onda_interrupt_script(lua_State *L) {
  onda_set_interrupt(true);
  lua_sethook(L, stop_script, LUA_MASKCALL | LUA_MASKRET | LUA_MASKCOUNT, 1);
}

// Keeps a Lua value alive for as long as a tensor uses the host's memory. The value's finalizer tells the host.
typedef struct {
  OndaObject object;
  int reference;
} Lease;

static void end_lease(void *object) { luaL_unref(onda_active_state, LUA_REGISTRYINDEX, ((Lease *)object)->reference); }

// An address has at most 53 bits, so a number holds it.
static OndaTensor *borrow(lua_State *L, int64_t address, OndaType type, OndaShape shape, int keeper) {
  Lease *lease = onda_check_shape(shape) ? onda_object_new(sizeof *lease, 0, end_lease) : NULL;
  if (!lease) return NULL;
  lease->reference = LUA_NOREF;
  lua_pushvalue(L, keeper);
  lease->reference = luaL_ref(L, LUA_REGISTRYINDEX);
  return onda_wrap(type, shape, (void *)(intptr_t)address, lease); // NOLINT(performance-no-int-to-ptr)
}

static OndaPushed push_layout(lua_State *L, const OndaTensor *x) {
  if (!onda_before_write(x)) return ONDA_FAILED;
  x->storage->foreign = true; // the host may now write to it
  OndaShape strides = {x->rank};
  for (int i = 0; i < x->rank; i++) strides.size[i] = x->stride[i] * (int64_t)onda_type_size(x->type);
  lua_pushnumber(L, (double)(intptr_t)x->data);
  onda_push_shape(L, strides);
  return (OndaPushed){2};
}

// clang-format off
ROW(internal, borrow, "address: integer, dtype: dtype, shape: integers, keeper: any", "Tensor",
    borrow(L, INTEGER(0), TYPE(1), INTEGERS(2), SLOT(3)), "", "")
ROW(internal, layout, "x: Tensor", "integer address, integer[] strides", push_layout(L, TENSOR(0)), "", "")
