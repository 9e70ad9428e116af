--- Transforms and filters along the last dimension.
return require("onda.native").signal
