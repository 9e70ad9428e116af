// Audio files, through libsndfile. Every message starts with the path.
#pragma once

#include "core/tensor.h"

typedef struct {
  int64_t channels, samples, rate;
} OndaAudioInfo;

bool onda_audio_info(const char *path, OndaAudioInfo *info);

// [channels, count] from sample `first`, counted from 0. A negative count reads to the end.
OndaTensor *onda_audio_read(const char *path, int64_t first, int64_t count, OndaType type, OndaAudioInfo *info);

typedef enum { ONDA_WAV, ONDA_RF64, ONDA_FLAC, ONDA_AIFF, ONDA_CAF } OndaContainer;
typedef enum { ONDA_PCM16, ONDA_PCM24, ONDA_PCM32, ONDA_SINGLE, ONDA_WIDE } OndaSampleFormat;

// Writes x [channels, samples], and counts the samples that lay outside what the format holds.
bool onda_audio_write(const char *path, OndaTensor *x, int64_t rate, OndaContainer container, OndaSampleFormat format,
                      int64_t *clipped);

// truncation.c. Whether an audio file ends before its own headers say, which libsndfile passes over in silence.
bool onda_audio_is_truncated(int descriptor, int64_t size);
