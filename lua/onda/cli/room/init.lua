--- `onda room`: the commands that work on rooms.
return require("onda.cli.command").group("room", {
  { "trace", "list the specular paths from the source to a listener" },
})
