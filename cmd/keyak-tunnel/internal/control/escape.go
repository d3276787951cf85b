package control

import (
	"bytes"
	"fmt"
	"strconv"
	"strings"
	"unicode/utf16"

	"github.com/keyaknet/keyaknet/internal/textfile"
)

// escape spells out what is unprintable in text, as Go source would.
func escape(text string) string {
	var out strings.Builder
	for _, r := range text {
		if textfile.Unprintable(r) {
			out.WriteString(strings.Trim(strconv.QuoteRune(r), "'"))
		} else {
			out.WriteRune(r)
		}
	}
	return out.String()
}

// escapeJSON rewrites compact JSON so that it is safe on a terminal. The encoder
// leaves DEL, the C1 controls and the marks that reorder text as they are.
func escapeJSON(text []byte) []byte {
	if !bytes.ContainsFunc(text, textfile.Unprintable) {
		return text
	}
	var out []byte
	for _, r := range string(text) {
		if !textfile.Unprintable(r) {
			out = append(out, string(r)...)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			out = fmt.Appendf(out, `\u%04x`, unit)
		}
	}
	return out
}
