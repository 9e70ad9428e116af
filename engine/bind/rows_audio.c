// Audio files, for onda.audio.
#include "bind/bind.h"
#include "io/audio.h"

static OndaAudioPart part_of(OndaShape part) {
  return part.rank == 4 ? (OndaAudioPart){part.size[0], part.size[1], (OndaRepair)part.size[2], part.size[3]}
                        : (OndaAudioPart){0};
}

static OndaPushed push_info(lua_State *L, const char *path, OndaShape part) {
  OndaAudioInfo info;
  if (!onda_audio_info(path, part_of(part), &info)) return ONDA_FAILED;
  onda_push_number(L, (double)info.channels);
  onda_push_number(L, (double)info.samples);
  onda_push_number(L, (double)info.rate);
  onda_push_text(L, info.labels);
  return (OndaPushed){4};
}

typedef struct {
  lua_State *L;
  int slot;
} Producer;

static bool next_block(void *context, OndaTensor **block) {
  const Producer *producer = context;
  lua_State *L = producer->L;
  lua_pushvalue(L, producer->slot);
  bool ok = lua_pcall(L, 0, 1, 0) == 0;
  onda_active_state = L;
  *block = ok ? onda_hold(onda_to_tensor(L, -1)) : NULL;
  if (*block && !onda_evaluate(*block)) return false;
  ok = ok && (*block || lua_isnil(L, -1));
  lua_pop(L, 1);
  return ok || onda_fail("the function must give a tensor, or nil at the end");
}

static OndaPushed write_audio(lua_State *L, const OndaArgument *arguments) {
  int64_t clipped = 0;
  OndaAudioWriting how = {.rate = INTEGER(2),
                          .container = (OndaContainer)CHOICE(3),
                          .format = (OndaSampleFormat)CHOICE(4),
                          .speakers = (uint32_t)INTEGER(5),
                          .fuma = FLAG(6),
                          .next = GIVEN(7) ? next_block : NULL,
                          .context = &(Producer){L, SLOT(7)}};
  return onda_audio_write(TEXT(0), TENSOR(1), how, &clipped) ? onda_push_number(L, (double)clipped) : ONDA_FAILED;
}

// clang-format off
ROW(internal, audio_info, "path: string, part: integers",
    "integer channels, integer samples, integer rate, string labels", push_info(L, TEXT(0), INTEGERS(1)), "", "")
ROW(internal, read_audio, "path: string, skipped: integer, count: integer, dtype: float32|float64, part: integers",
    "Tensor", onda_audio_read(TEXT(0), part_of(INTEGERS(4)), INTEGER(1), INTEGER(2),
    CHOICE(3) ? ONDA_FLOAT64 : ONDA_FLOAT32), "", "")
ROW(internal, write_audio, "path: string, x: Tensor, rate: integer, container: wav|rf64|flac|aiff|caf, "
    "format: pcm16|pcm24|pcm32|float32|float64, speakers: integer, fuma: boolean, next?: function",
    "integer clipped", write_audio(L, arguments), "", "")
