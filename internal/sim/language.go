package sim

import _ "embed" // for Language

// Language lists every word that a scenario can use, and every check.
//
//go:embed language.txt
var Language string
