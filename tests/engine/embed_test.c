// What a host can get wrong. tests/install_test.lua builds this against an install; it prints what does not hold.
#include <onda.h>
#include <stdio.h>
#include <string.h>

static void expect(bool holds, int line) {
  if (!holds) printf("line %d: %s\n", line, onda_error());
}

#define EXPECT(condition) expect(condition, __LINE__)
#define REFUSED(condition, text) EXPECT((condition) && strstr(onda_error(), text))

int main(void) {
  for (int pass = 0; pass < 2; pass++) {
    float values[] = {1, 2, 3, 4, 5, 6}, out[3] = {0};
    OndaEngine *engine = onda_engine_new();
    REFUSED(engine && !onda_engine_new(), "already has an engine");
    EXPECT(onda_engine_run(engine, "assert(x == nil and onda.json.decode '[7]'[1] == 7)"));
    EXPECT(onda_engine_set(engine, "x", values, 2, (int64_t[]){2, 3}));
    REFUSED(!onda_engine_set(engine, "x", values, 1, (int64_t[]){-2}), "negative size");
    REFUSED(!onda_engine_run(engine, "\nlocal y = x + onda.ones(4)"), "source:2: add: shapes [2, 3] and [4]");
    REFUSED(!onda_engine_run(engine, "local"), "source:1:");
    REFUSED(onda_engine_get(engine, "missing", out, 3) < 0, "missing: ");
    EXPECT(onda_engine_get(engine, "x:t()", out, 2) == 6 && out[0] == 1 && out[1] == 4 && out[2] == 0);
    onda_engine_free(engine);
    REFUSED(!onda_engine_run(engine, ""), "there is no engine");
  }
  return 0;
}
