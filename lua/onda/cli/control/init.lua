--- `onda control`: the commands of sound field control.
return require("onda.cli.command").group("control", {
  { "design", "solve for the filters that drive the loudspeakers" },
  { "eval", "score a design at its monitors and between them" },
  { "run", "stream source audio into loudspeaker signals" },
})
