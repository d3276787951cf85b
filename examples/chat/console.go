package main

import (
	"errors"
	"io"
	"os"
	"sync"

	"golang.org/x/term"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const eraseRow = "\r\x1b[K"

// errQuit is Ctrl-C or Ctrl-D. Unlike the end of a pipe, it waits for nothing.
var errQuit = errors.New("quit")

// A console is the user's side. Write may be called during ReadLine.
type console interface {
	ReadLine() (string, error)
	io.WriteCloser
}

// openConsole gives line editing if in and out are both a terminal.
func openConsole(in io.Reader, out io.Writer, prompt string) (console, error) {
	keyboard, display := terminalOf(in), terminalOf(out)
	if keyboard < 0 || display < 0 {
		// A file from Windows may start with a byte-order mark, or be UTF-16.
		text := transform.NewReader(in, unicode.BOMOverride(transform.Nop))
		return &pipe{lineReader: newLineReader(text, maxMessage), out: out}, nil
	}
	before, err := term.MakeRaw(keyboard)
	if err != nil {
		return nil, err
	}
	t := &terminal{editor: newEditor(in, out, prompt), out: out, keyboard: keyboard, display: display, before: before}
	t.editor.AutoCompleteCallback = func(string, int, rune) (string, int, bool) {
		t.fit() // this is the editor's only hook on a key press
		return "", 0, false
	}
	t.fit()
	return t, nil
}

func newEditor(in io.Reader, out io.Writer, prompt string) *term.Terminal {
	return term.NewTerminal(struct {
		io.Reader
		io.Writer
	}{in, out}, prompt)
}

// terminalOf returns the descriptor of a terminal, or else -1.
func terminalOf(stream any) int {
	if f, ok := stream.(*os.File); ok && term.IsTerminal(int(f.Fd())) {
		return int(f.Fd())
	}
	return -1
}

type pipe struct {
	lineReader
	mu  sync.Mutex // guards out
	out io.Writer
}

func (p *pipe) Write(text []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.out.Write(text)
}

func (*pipe) Close() error { return nil }

// A terminal shows incoming lines above the one that is being typed.
type terminal struct {
	editor            *term.Terminal
	out               io.Writer
	keyboard, display int
	before            *term.State
}

func (t *terminal) ReadLine() (string, error) {
	line, err := t.editor.ReadLine()
	switch {
	case errors.Is(err, io.EOF):
		return "", errQuit
	case err != nil && !errors.Is(err, term.ErrPasteIndicator):
		return "", err
	case len(line) > maxMessage:
		return "", errTooLong
	}
	return line, nil
}

func (t *terminal) Write(text []byte) (int, error) {
	t.fit()
	// The editor takes every character for one column, so after wide ones it
	// has not erased as far back as the margin.
	if _, err := t.editor.Write(append([]byte(eraseRow), text...)); err != nil {
		return 0, err
	}
	return len(text), nil
}

// fit follows the window's size by asking, since Windows has no signal for it.
func (t *terminal) fit() {
	if width, height, err := term.GetSize(t.display); err == nil && width > 0 {
		_ = t.editor.SetSize(width, height) // the next write meets the same error
	}
}

func (t *terminal) Close() error {
	_, err := io.WriteString(t.out, "\r\n")
	return errors.Join(err, term.Restore(t.keyboard, t.before))
}
