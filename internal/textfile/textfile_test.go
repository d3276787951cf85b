package textfile

import (
	"strings"
	"testing"
	"unicode/utf8"
)

var files = map[string]string{
	"UTF-8":             "a\né",
	"BOM and CRLF":      "\xef\xbb\xbfa\r\né",
	"converted twice":   "\xef\xbb\xbf\xef\xbb\xbfa\r\r\né",
	"CR and Ctrl-Z":     "a\ré\x1a",
	"UTF-16LE":          "\xff\xfea\x00\r\x00\n\x00\xe9\x00",
	"UTF-16BE":          "\xfe\xff\x00a\x00\n\x00\xe9",
	"UTF-16LE, no BOM":  "a\x00\n\x00\xe9\x00",
	"UTF-16BE, no BOM":  "\x00a\x00\n\x00\xe9",
	"UTF-32LE":          "\xff\xfe\x00\x00a\x00\x00\x00\n\x00\x00\x00\xe9\x00\x00\x00",
	"UTF-32BE":          "\x00\x00\xfe\xff\x00\x00\x00a\x00\x00\x00\n\x00\x00\x00\xe9",
	"padded with zeros": "a\né\x00\x00\x00",
}

func TestEveryEncodingGivesTheSameText(t *testing.T) {
	for name, file := range files {
		if text, err := Decode([]byte(file)); text != "a\né" || err != nil {
			t.Errorf("%s: %q, %v", name, text, err)
		}
	}
}

func TestWhatIsNotTextIsLocated(t *testing.T) {
	for file, want := range map[string]string{"ok\ncaf\xe9\n": "line 2", "ok\n\nbi\x00nary": "line 3", "\xff\xfea\x00b": "middle of a character"} {
		if _, err := Decode([]byte(file)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", file, err, want)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for _, file := range files {
		f.Add([]byte(file))
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		text, err := Decode(file)
		if err == nil && (!utf8.ValidString(text) || strings.ContainsAny(text, "\r\x00") || strings.HasPrefix(text, "\ufeff")) {
			t.Fatalf("%q is not clean", text)
		}
	})
}
