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
includedirs { "engine" }
defines { "_GNU_SOURCE" }
buildoptions { "-std=c11 -g -fPIC -fno-semantic-interposition -fno-math-errno -pthread" }
buildoptions { output_of "cat .ci/warnings", output_of "./run includes" }
when "release"
buildoptions { "-O2 -ftree-vectorize -fvect-cost-model=dynamic" }
when "sanitize"
buildoptions { "-O1 -fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer" }
linkoptions { "-fsanitize=address,undefined" }
when "races"
buildoptions { "-O1 -fsanitize=thread" }
linkoptions { "-fsanitize=thread" }
when()

-- One source, built for each instruction set and for double precision.
local variants = { { "portable", "" }, { "float64", "-DONDA_DOUBLE" } }
if output_of "uname -m" == "x86_64" then
  table.insert(variants, { "avx2", "-mavx2 -mfma" })
  table.insert(variants, { "avx512", "-mavx512f -mavx512dq -mfma" })
end

-- A library for each layer of the engine, listed so that each needs only later ones.
local layers = { "io", "room", "spherical", "signal", "ops", "autograd", "core", "kernels" }

local function link_engine()
  files { "engine/bind/*.c" }
  buildoptions { "-fexceptions" } -- see run_row in call.c
  links(layers)
  for _, variant in ipairs(variants) do
    links { variant[1] }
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

for _, variant in ipairs(variants) do
  target(variant[1], "StaticLib", "lib")
  files { "engine/kernels/vector/*.c" }
  defines { "ONDA_VARIANT=" .. variant[1] }
  -- At -O1, GCC fuses multiply and add only with the second flag, and the sanitized kernels should round as ours do.
  buildoptions { "-ffp-contract=fast -fexpensive-optimizations", variant[2] }
end
