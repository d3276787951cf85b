package main

import (
	"bufio"
	"errors"
	"io"
	"strings"
	"testing"
	"testing/synctest"
)

const (
	up, down, right, left = "\x1b[A", "\x1b[B", "\x1b[C", "\x1b[D"
	home, del, backspace  = "\x1bOH", "\x1b[3~", "\x7f"
)

func editorOn(in io.Reader, out io.Writer, columns int) *editor {
	return &editor{keys: bufio.NewReader(in), prompt: "me ", columns: func() int { return columns }, out: out}
}

func TestIncomingLineLeavesTheTypedOneWhole(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		in, keyboard := io.Pipe()
		var shown strings.Builder
		screen := editorOn(in, &shown, 80)
		typed := make(chan string)
		go func() { typed <- must(screen.ReadLine()) }()

		must(io.WriteString(keyboard, "世界"))
		synctest.Wait()
		must(io.WriteString(screen, "incoming\n"))
		if want := "\r\x1b[Kincoming\r\nme 世界"; !strings.HasSuffix(shown.String(), want) {
			t.Errorf("the terminal got %q, want it to end in %q", &shown, want)
		}
		must(io.WriteString(keyboard, "!\r"))
		if got := <-typed; got != "世界!" {
			t.Errorf("read %q", got)
		}
	})
}

// lastRow returns the row that output leaves the cursor in, with | at the cursor.
func lastRow(output string) string {
	row := output[strings.LastIndex(output, eraseRow)+len(eraseRow):]
	row = row[strings.LastIndex(row, "\n")+1:]
	if whole, before, ok := strings.Cut(row, "\r"); ok {
		return before + "|" + strings.TrimPrefix(whole, before)
	}
	return row + "|"
}

func TestEditing(t *testing.T) {
	for keys, want := range map[string]string{
		"世界" + left:                           "me 世|界",
		"世界" + left + "x":                     "me 世x|界",
		"a世界" + left + backspace:              "me a|界",
		"世界" + home + del + right + right:     "me 界|",
		"ae\u0301b" + left + left:             "me a|e\u0301b",
		"a👩\u200d🚀🇳🇱" + left + backspace:      "me a|🇳🇱",
		"一二三四五六七":                             "二三四五六七|",
		"一二三四五六七" + home + right:              "me 一|二三四",
		"a bc d\x1b[1;5D\x17":                 "me a |d",
		"a bc d\x01\x1b[1;3C\x0b":             "me a |",
		"ab\x02\x15" + left + backspace:       "me |b",
		"a\x1b[15~\x1b[200~\x00\u009b\u202eb": "me a?b|",
		"one\r\ntwo\rx" + up + up + up:        "me one|",
		"one\rx" + up + down + down:           "me x|",
		"a\x1b\r":                             "me |",
	} {
		var shown strings.Builder
		screen := editorOn(strings.NewReader(keys), &shown, 13)
		for err := error(nil); err == nil; {
			_, err = screen.ReadLine()
		}
		if got := lastRow(shown.String()); got != want {
			t.Errorf("%q shows %q, want %q", keys, got, want)
		}
	}
}

func TestTerminalInput(t *testing.T) {
	for keys, want := range map[string]error{
		"half\x03":                               errQuit,
		"\x04":                                   errQuit,
		strings.Repeat("x", maxMessage) + "\r":   nil,
		strings.Repeat("x", maxMessage+1) + "\r": errTooLong,
	} {
		if _, err := editorOn(strings.NewReader(keys), io.Discard, 80).ReadLine(); !errors.Is(err, want) {
			t.Errorf("%.10q: got %v, want %v", keys, err, want)
		}
	}
}

func FuzzEditor(f *testing.F) {
	f.Add("世e\u0301"+left+backspace+"\r"+up+"\x1b[1;5D\xff", uint8(5))
	f.Fuzz(func(t *testing.T, keys string, columns uint8) {
		screen := editorOn(strings.NewReader(keys), io.Discard, int(columns))
		for {
			line, err := screen.ReadLine()
			if errors.Is(err, errQuit) {
				return
			}
			if line != strings.Map(harmless, line) || len(line) > maxMessage {
				t.Fatalf("read %q", line)
			}
		}
	})
}
