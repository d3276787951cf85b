package textfile

import "unicode"

// Unprintable reports whether a terminal might act on r. It spares the two
// joiners, which some scripts and emoji need.
func Unprintable(r rune) bool { return !unicode.IsGraphic(r) && r != '\u200c' && r != '\u200d' }
