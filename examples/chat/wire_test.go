package main

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"
	"unicode"
	"unicode/utf8"

	"github.com/keyaknet/keyaknet/channel"
)

const (
	testLimit = 20
	skipped   = "\x00skipped"
)

// readLines returns every line of r, with skipped for one that is too long.
func readLines(r io.Reader) (all []string, end error) {
	for lines := newLineReader(r, testLimit); ; {
		line, err := lines.ReadLine()
		if errors.Is(err, errTooLong) {
			line = skipped
		} else if err != nil {
			return all, err
		}
		all = append(all, line)
	}
}

var (
	full      = strings.Repeat("x", testLimit)
	lineCases = map[string][]string{
		"":                            nil,
		"a\r\n\nb":                    {"a", "", "b"},
		full + "\n" + full + "\r\n":   {full, full},
		full + "x\na\n":               {skipped, "a"},
		full + "\rx\na\n":             {skipped, "a"},
		full + full + full + "\na\n":  {skipped, "a"},
		full + "xx":                   {skipped},
		"\x1b[2J\a\b\r\x00\x7f\tx":    {"?[2J????? x"},
		"\u009b2J\x9b2J\u0085":        {"?2J?2J?"},
		"a\u202eb\u2066c\u200f\u061c": {"a?b?c??"},
		"a\u2028b\u2029\ufeff":        {"a?b??"},
		"é 世界\n\U0001f469\u200d\U0001f4bb\n": {"é 世界", "\U0001f469\u200d\U0001f4bb"},
	}
)

func TestReadLine(t *testing.T) {
	for input, want := range lineCases {
		if got, end := readLines(strings.NewReader(input)); !slices.Equal(got, want) || !errors.Is(end, io.EOF) {
			t.Errorf("%q: got %q, %v; want %q", input, got, end, want)
		}
	}
}

func TestCutLineIsNotShown(t *testing.T) {
	got, end := readLines(io.MultiReader(strings.NewReader("whole\nhal"), iotest.ErrReader(channel.ErrTruncated)))
	if !slices.Equal(got, []string{"whole"}) || !errors.Is(end, channel.ErrTruncated) {
		t.Errorf("got %q, %v", got, end)
	}
}

func TestNames(t *testing.T) {
	for _, name := range []string{"alice", "Zoë", "राम", "r2-d_2", strings.Repeat("世", 20)} {
		if !validName.MatchString(name) {
			t.Errorf("%q is refused", name)
		}
	}
	for _, name := range []string{"", "*", "a b", "a[x]", "../a", `a\b`, "a\n", "a\u202e", "a\u200d", strings.Repeat("a", 21)} {
		if validName.MatchString(name) {
			t.Errorf("%q is accepted", name)
		}
	}
	if n := len(label(strings.Repeat("\U00020000", 20), channel.PublicKey{})) + len(" ") + maxMessage; n > maxShown {
		t.Errorf("the longest line has %d bytes, which a client would skip", n)
	}
}

func FuzzReadLine(f *testing.F) {
	for input := range lineCases {
		f.Add([]byte(input))
	}
	obeyed := func(r rune) bool {
		return r < 0x20 || r >= 0x7f && r <= 0x9f || r == 0x2028 || r == 0x2029 || unicode.Is(unicode.Bidi_Control, r)
	}
	f.Fuzz(func(t *testing.T, input []byte) {
		got, end := readLines(bytes.NewReader(input))
		if want := len(slices.Collect(bytes.Lines(input))); len(got) != want || !errors.Is(end, io.EOF) {
			t.Fatalf("%d lines and %v, want %d and EOF", len(got), end, want)
		}
		for _, line := range got {
			if line != skipped && (len(line) > testLimit || !utf8.ValidString(line) || strings.ContainsFunc(line, obeyed)) {
				t.Errorf("unsafe line %q", line)
			}
		}
		if slowly, _ := readLines(iotest.OneByteReader(bytes.NewReader(input))); !slices.Equal(slowly, got) {
			t.Errorf("byte by byte: %q, at once: %q", slowly, got)
		}
	})
}
