package main

import (
	"bufio"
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
	// Asking each time follows the window's size, for which Windows has no signal.
	columns := func() int {
		if width, _, err := term.GetSize(display); err == nil && width > 0 {
			return width
		}
		return 80
	}
	return &terminal{&editor{keys: bufio.NewReader(in), prompt: prompt, columns: columns, out: out}, keyboard, before}, nil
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

// A terminal is an editor on a keyboard in raw mode.
type terminal struct {
	*editor
	keyboard int
	before   *term.State
}

func (t *terminal) Close() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	_, err := io.WriteString(t.out, "\r\n")
	return errors.Join(err, term.Restore(t.keyboard, t.before))
}
