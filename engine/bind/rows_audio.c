// Audio and SOFA files, for onda.audio and onda.hrtf.
#include "bind/bind.h"
#include "io/audio.h"
#include "io/sofa.h"

static OndaPushed push_info(lua_State *L, const char *path) {
  OndaAudioInfo info;
  if (!onda_audio_info(path, &info)) return ONDA_FAILED;
  onda_push_number(L, (double)info.channels);
  onda_push_number(L, (double)info.samples);
  onda_push_number(L, (double)info.rate);
  return (OndaPushed){3};
}

static OndaPushed push_audio(lua_State *L, const OndaArgument *arguments) {
  OndaAudioInfo info;
  OndaType type = CHOICE(3) ? ONDA_FLOAT64 : ONDA_FLOAT32;
  if (onda_push_tensor(L, onda_audio_read(TEXT(0), INTEGER(1), INTEGER(2), type, &info)).count < 0) return ONDA_FAILED;
  return (OndaPushed){1 + onda_push_number(L, (double)info.rate).count};
}

static OndaPushed write_audio(lua_State *L, const OndaArgument *arguments) {
  int64_t clipped = 0;
  bool ok =
      onda_audio_write(TEXT(0), TENSOR(1), INTEGER(2), (OndaContainer)CHOICE(3), (OndaSampleFormat)CHOICE(4), &clipped);
  return ok ? onda_push_number(L, (double)clipped) : ONDA_FAILED;
}

static OndaPushed push_sofa(lua_State *L, const char *path) {
  OndaSofa sofa;
  return onda_sofa_read(path, &sofa) ? onda_push_tensors(L, (OndaList){sofa.parts, ONDA_SOFA_PARTS}) : ONDA_FAILED;
}

// clang-format off
ROW(internal, audio_info, "path: string", "integer channels, integer samples, integer rate", push_info(L, TEXT(0)),
    "", "")
ROW(internal, read_audio, "path: string, skipped: integer, count: integer, dtype: float32|float64",
    "Tensor, integer rate", push_audio(L, arguments), "", "")
ROW(internal, write_audio, "path: string, x: Tensor, rate: integer, container: wav|rf64|flac|aiff|caf, "
    "format: pcm16|pcm24|pcm32|float32|float64", "integer clipped", write_audio(L, arguments), "", "")
ROW(internal, read_sofa, "path: string", "Tensor ...", push_sofa(L, TEXT(0)), "", "")
