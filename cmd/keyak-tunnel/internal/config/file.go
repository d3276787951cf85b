package config

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/keyaknet/keyaknet/internal/textfile"
)

const (
	maxFile = 4 << 20

	// formatVersion is the one value that the optional key "version" may have.
	formatVersion = "1"

	backslashHint = `put a Windows path in single quotes, as in 'C:\keys\a.key'`
)

var errNotUTF8 = errors.New("this is not UTF-8 text; save the file as UTF-8")

func readDocument(files *Files, path string) (*document, error) {
	file, err := files.read(path, maxFile)
	if err != nil {
		return nil, err
	}
	d, err := parseDocument(path, file.data)
	if err != nil {
		return nil, err
	}
	if d.common.files = files; file.info == nil {
		d.common.warn("%s cannot be read again, so only the key files were reloaded", path)
	}
	return d, nil
}

func parseDocument(path string, file []byte) (*document, error) {
	text, err := decode(file)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	if looksLikeKey(text) && !strings.Contains(text, ` = `) {
		return nil, fmt.Errorf("%s: this is a key file, not a config file", path)
	}
	d, invalid := walk(path, text)
	if invalid != nil {
		// A valid file is never touched: it may mean its odd characters.
		text = unpaste(text)
		if d, invalid = walk(path, text); invalid != nil {
			return nil, fmt.Errorf("%s:%d: %w", path, invalid.at.Line, invalid.explain(text))
		}
	}
	if e := d.top.find("version"); e != nil {
		if e.array || e.values[0].kind != kindInteger || e.values[0].text != formatVersion {
			return nil, fmt.Errorf("%s: this keyak-tunnel reads only version = %s; a later one needs an upgrade", e.at, formatVersion)
		}
		d.top.remove("version")
	}
	return d, nil
}

// decode lets a legacy code page pass, since it does no harm in comments. Its
// bytes become U+FFFD, which no value may have.
func decode(file []byte) (string, error) {
	text, err := textfile.Decode(file)
	if err != nil && !bytes.Contains(file, []byte{0}) {
		return textfile.Decode(bytes.ToValidUTF8(file, []byte(string(utf8.RuneError))))
	}
	return text, err
}

// explain adds the likely remedy. It never shows the line, which may hold a password.
func (e *syntaxError) explain(text string) error {
	lineStart := e.at.Offset - (e.at.Column - 1)
	faulty, _, _ := strings.Cut(text[lineStart:], "\n")
	// In some code pages, the second byte of a character can be a backslash.
	if at := strings.IndexRune(faulty, utf8.RuneError); 0 <= at && at < e.at.Column {
		return errNotUTF8
	}
	cause := e.cause
	switch {
	case strings.Contains(cause, "escape"):
		cause += "; " + backslashHint
	case strings.Contains(cause, "already defined"):
		cause += "; put several values in one array, and begin each peer with a [[peer]] line"
	case strings.Contains(cause, "at start of value") || hasBareValue(faulty):
		cause += "; give a value, and put text in quotes"
	}
	return errors.New("not valid TOML: " + cause)
}

// notBare matches a line's section header, keys, strings, comment and booleans.
var notBare = regexp.MustCompile(`^\s*\[+\s*[A-Za-z]+\s*\]*\s*$|[\w.-]+\s*=|"(?:[^"\\]|\\.)*"?|'[^']*'?|#.*|\b(?:true|false)\b`)

// hasBareValue reports whether line has a value outside quotes. The parser takes
// one for whatever its first letter could begin: info for inf, text for true, and
// an IP address for a number.
func hasBareValue(line string) bool {
	return strings.Trim(notBare.ReplaceAllString(line, ""), " \t,[]{}") != ""
}

var codeFence = regexp.MustCompile("(?m)^ *```[a-z]* *$")

// unpaste undoes what chats and word processors do to text. Lines keep their
// numbers.
func unpaste(text string) string {
	return codeFence.ReplaceAllString(strings.Map(func(r rune) rune {
		switch {
		case strings.ContainsRune("“”„", r):
			return '"'
		case strings.ContainsRune("‘’", r):
			return '\''
		case unicode.Is(unicode.Zs, r):
			return ' '
		case unicode.Is(unicode.Cf, r):
			return -1
		}
		return r
	}, text), "")
}
