-- The one build description. It runs under premake 5 and under premake 4, which is all that Debian 12 has.
local modern = _PREMAKE_VERSION:sub(1, 1) == "5"

local function when(name)
  if modern then
    filter(name and "configurations:" .. name or {})
  else
    configuration(name or {})
  end
end

local function output_of(command)
  local pipe = assert(io.popen(command))
  local text = pipe:read "*l" or ""
  pipe:close()
  return text
end

-- Options that only GCC knows.
local clang = output_of "${CC:-cc} --version":find "clang"
local function for_gcc(options)
  return clang and "" or options
end

local function target(name, target_kind, folder)
  project(name)
  kind(target_kind)
  language "C"
  when "release"
  targetdir("build/" .. folder)
  when "sanitize"
  targetdir("build/sanitize/" .. folder)
  when "races"
  targetdir("build/races/" .. folder)
  when()
end

local group = workspace or solution
group "onda"
configurations { "release", "sanitize", "races" }
location "build/make"
if modern then -- without this, either version strips the symbols that profilers and sanitizers need
  symbols "On"
else
  flags { "Symbols" }
end
includedirs { "engine" }
defines { "_GNU_SOURCE" }
buildoptions { "-std=c23 -fPIC -fno-semantic-interposition -fno-math-errno -pthread" }
buildoptions { output_of "cat .ci/warnings", output_of "./run includes" }
when "release"
buildoptions { "-O2 -ftree-vectorize", for_gcc "-fvect-cost-model=dynamic" }
when "sanitize"
buildoptions { "-O1 -fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer" }
linkoptions { "-fsanitize=address,undefined" }
when "races"
buildoptions { "-O1 -fsanitize=thread" }
linkoptions { "-fsanitize=thread" }
when()

-- One source, built for each instruction set and for double precision.
local variants = { { "portable", "" }, { "float64", "-DONDA_DOUBLE" } }
local x86 = output_of "uname -m" == "x86_64"
if x86 then
  table.insert(variants, { "avx2", "-mavx2 -mfma" })
  table.insert(variants, { "avx512", "-mavx512f -mavx512dq -mfma" })
end

-- A library for each layer of the engine, listed so that each needs only later ones.
local layers = { "io", "room", "spherical", "signal", "ops", "autograd", "core", "kernels" }

-- `stand_ins` maps the name of a variant to the library that takes its place.
local function link_engine(stand_ins)
  files { "engine/bind/*.c" }
  buildoptions { "-fexceptions" } -- see run_row in call.c
  links(layers)
  for _, variant in ipairs(variants) do
    links { stand_ins and stand_ins[variant[1]] or variant[1] }
  end
  links { "luajit-5.1", "m", "dl", "pthread" }
end

target("onda", "ConsoleApp", "bin")
files { "engine/app/*.c" }
link_engine()

-- Pool threads outlive an engine, so the library is never unloaded.
target("libonda", "SharedLib", "lib")
targetname "onda"
linkoptions { "-Wl,-soname,libonda.so.0,--version-script=../../engine/bind/onda.map,-z,nodelete,--no-undefined" }
link_engine()

for _, layer in ipairs(layers) do
  target(layer, "StaticLib", "lib")
  files { "engine/" .. layer .. "/*.c" }
end

local function vector_kernels(library, variant, options)
  target(library, "StaticLib", "lib")
  files { "engine/kernels/vector/*.c" }
  defines { "ONDA_VARIANT=" .. variant }
  -- At -O1, GCC fuses multiply and add only with the second flag, and the sanitized kernels should round as ours do.
  buildoptions { "-ffp-contract=fast", for_gcc "-fexpensive-optimizations", options }
end

for _, variant in ipairs(variants) do
  vector_kernels(variant[1], variant[1], variant[2])
end

-- For `./run lanes`: the program with the 16-lane kernels built for AVX2.
if x86 then
  vector_kernels("emulated", "avx512", "-mavx2 -mfma -DONDA_EMULATED_AVX512 -Wno-psabi -g0")
  target("onda-lanes", "ConsoleApp", "bin")
  files { "engine/app/*.c", "engine/kernels/dispatch.c" }
  defines { "ONDA_EMULATED_AVX512" }
  link_engine { avx512 = "emulated" }
end
