// Package textfile reads the files that people keep keys and settings in, however
// an editor or a shell saved them.
package textfile

import (
	"bytes"
	"errors"
	"fmt"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

var lineEnds = strings.NewReplacer("\r\r\n", "\n", "\r\n", "\n", "\r", "\n")

// Decode returns the text of a UTF-8, UTF-16 or UTF-32 file as UTF-8, with no
// byte-order mark and with "\n" line ends. Its errors never quote the file,
// which may hold a secret.
func Decode(file []byte) (string, error) {
	if enc, unit := wideEncoding(file); enc != nil {
		if len(file)%unit != 0 {
			return "", errors.New("the file ends in the middle of a character; save it again as UTF-8")
		}
		var err error
		if file, err = enc.NewDecoder().Bytes(file); err != nil {
			return "", fmt.Errorf("%w; save the file as UTF-8", err)
		}
	}
	text := lineEnds.Replace(strings.TrimLeft(string(file), "\ufeff"))
	// DOS tools end a file with Ctrl-Z, and some editors pad it with zeros.
	text = strings.TrimRight(text, "\x1a\x00")
	number := 0
	for line := range strings.Lines(text) {
		if number++; !utf8.ValidString(line) || strings.ContainsRune(line, 0) {
			return "", fmt.Errorf("line %d is not UTF-8 text; save the file as UTF-8", number)
		}
	}
	return text, nil
}

// wideEncoding recognises UTF-16 and UTF-32 by the byte-order mark, or UTF-16
// by the zero half of a leading ASCII character. It also returns the size of a
// code unit.
func wideEncoding(file []byte) (encoding.Encoding, int) {
	switch {
	case len(file) < 2:
		return nil, 1
	case bytes.HasPrefix(file, []byte{0xff, 0xfe, 0, 0}):
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM), 4
	case bytes.HasPrefix(file, []byte{0, 0, 0xfe, 0xff}):
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM), 4
	case bytes.HasPrefix(file, []byte{0xff, 0xfe}), file[0] != 0 && file[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), 2
	case bytes.HasPrefix(file, []byte{0xfe, 0xff}), file[0] == 0 && file[1] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), 2
	}
	return nil, 1
}
