package main

import (
	"errors"
	"io"
	"strings"
	"testing"
	"testing/synctest"
)

func TestIncomingLineLeavesTheTypedOneWhole(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		in, keyboard := io.Pipe()
		var shown strings.Builder
		screen := &terminal{editor: newEditor(in, &shown, "me "), display: -1}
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

func TestTerminalInput(t *testing.T) {
	for keys, want := range map[string]error{
		"half\x03":                               errQuit,
		"\x04":                                   errQuit,
		strings.Repeat("x", maxMessage) + "\r":   nil,
		strings.Repeat("x", maxMessage+1) + "\r": errTooLong,
	} {
		screen := &terminal{editor: newEditor(strings.NewReader(keys), io.Discard, "")}
		if _, err := screen.ReadLine(); !errors.Is(err, want) {
			t.Errorf("%.10q: got %v, want %v", keys, err, want)
		}
	}
}
