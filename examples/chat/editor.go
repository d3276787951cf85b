package main

import (
	"bufio"
	"errors"
	"io"
	"strings"
	"sync"
	"unicode"

	"github.com/rivo/uniseg"
)

const (
	maxHistory = 100
	// maxTyped is above maxMessage, so that a line that is too long is refused
	// and not sent in part.
	maxTyped = 4 * maxMessage
)

// An editor shows incoming lines above the one that is being typed. Unlike
// x/term's, it knows that a character can be two columns wide, and be several
// runes. The typed line scrolls sideways, so it never depends on how a terminal
// wraps.
type editor struct {
	keys    *bufio.Reader
	prompt  string
	columns func() int

	mu          sync.Mutex // guards the rest
	out         io.Writer
	left, right string // the typed line, on either side of the cursor
	history     []string
	back        int    // how many lines back in history the typed one is
	draft       string // what was typed before going back
}

// ReadLine returns the next line that the user enters.
func (e *editor) ReadLine() (line string, err error) {
	for key, entered := "", false; ; {
		e.mu.Lock()
		switch line, entered, err = e.press(key); {
		case entered:
			err = e.draw(e.prompt + line + "\n")
		case err == nil && e.keys.Buffered() == 0: // a paste is drawn once
			err = e.draw("")
		}
		e.mu.Unlock()
		switch {
		case err != nil:
			return "", err
		case len(line) > maxMessage:
			return "", errTooLong
		case entered:
			return line, nil
		}
		if key, err = readKey(e.keys); errors.Is(err, io.EOF) {
			return "", errQuit
		} else if err != nil {
			return "", err
		}
	}
}

// Write shows whole lines above the typed one.
func (e *editor) Write(lines []byte) (int, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if err := e.draw(string(lines)); err != nil {
		return 0, err
	}
	return len(lines), nil
}

// readKey returns a rune, or an escape sequence of at most 16 bytes.
func readKey(keys *bufio.Reader) (key string, err error) {
	for {
		r, _, err := keys.ReadRune()
		if err != nil {
			return "", err
		}
		if r == '\r' && keys.Buffered() > 0 { // pasted text may end its lines with CRLF
			if next, _ := keys.Peek(1); next[0] == '\n' {
				continue
			}
		}
		if unicode.IsControl(r) {
			key = "" // it abandons a sequence, so that Ctrl-C and Enter always work
		}
		key += string(r)
		parameter := strings.HasPrefix(key, "\x1b[") && r < '@' && len(key) < 16
		if key != "\x1b" && key != "\x1b[" && key != "\x1bO" && !parameter {
			return key, nil
		}
	}
}

// press applies a key. e.mu is held.
func (e *editor) press(key string) (line string, entered bool, err error) {
	whole := e.left + e.right
	cursor := len(e.left)
	previous, next := charactersAround(whole, cursor)
	wordStart := strings.LastIndexByte(strings.TrimRight(e.left, " "), ' ') + 1
	moveTo := func(at int) { e.left, e.right = whole[:at], whole[at:] }

	switch strings.Replace(key, "\x1bO", "\x1b[", 1) {
	case "\r", "\n":
		e.history = append(e.history[max(0, len(e.history)+1-maxHistory):], whole)
		e.left, e.right, e.back = "", "", 0
		return whole, true, nil
	case "\x03": // Ctrl-C
		return "", false, errQuit
	case "\x04": // Ctrl-D
		if whole == "" {
			return "", false, errQuit
		}
		fallthrough
	case "\x1b[3~": // Delete
		e.right = whole[next:]
	case "\x7f", "\b":
		e.left = whole[:previous]
	case "\x17": // Ctrl-W
		e.left = whole[:wordStart]
	case "\x15": // Ctrl-U
		e.left = ""
	case "\x0b": // Ctrl-K
		e.right = ""
	case "\x1b[D", "\x02": // Left, Ctrl-B
		moveTo(previous)
	case "\x1b[C", "\x06": // Right, Ctrl-F
		moveTo(next)
	case "\x1b[1;3D", "\x1b[1;5D": // Left with Alt or Ctrl
		moveTo(wordStart)
	case "\x1b[1;3C", "\x1b[1;5C": // Right with Alt or Ctrl
		_, rest, _ := strings.Cut(e.right, " ")
		moveTo(len(whole) - len(strings.TrimLeft(rest, " ")))
	case "\x1b[H", "\x1b[1~", "\x01": // Home, Ctrl-A
		moveTo(0)
	case "\x1b[F", "\x1b[4~", "\x05": // End, Ctrl-E
		moveTo(len(whole))
	case "\x1b[A", "\x10": // Up, Ctrl-P
		e.recall(e.back + 1)
	case "\x1b[B", "\x0e": // Down, Ctrl-N
		e.recall(e.back - 1)
	case "\x0c": // Ctrl-L
		_, err = io.WriteString(e.out, "\x1b[2J\x1b[H")
	default:
		if !strings.ContainsFunc(key, unicode.IsControl) && len(whole) < maxTyped {
			e.left += strings.Map(harmless, key)
		}
	}
	return "", false, err
}

func (e *editor) recall(back int) {
	if back < 0 || back > len(e.history) {
		return
	}
	if e.back == 0 {
		e.draft = e.left + e.right
	}
	if e.back, e.left, e.right = back, e.draft, ""; back > 0 {
		e.left = e.history[len(e.history)-back]
	}
}

// charactersAround returns where the character before the offset at starts, and
// where the one after it ends.
func charactersAround(text string, at int) (start, end int) {
	for g := uniseg.NewGraphemes(text); end <= at && g.Next(); {
		var from int
		if from, end = g.Positions(); from < at {
			start = from
		}
	}
	return start, end
}

// draw writes the lines above, and then as much of the typed line as fits on a
// row. It places the cursor by writing the left part again, which is right even
// if the terminal has another idea of a character's width. e.mu is held.
func (e *editor) draw(above string) error {
	room := max(e.columns()-1, 0) // writing to the last column can wrap
	left := e.prompt + e.left
	for excess := uniseg.StringWidth(left) - room; excess > 0 && left != ""; {
		var width int
		_, left, width, _ = uniseg.FirstGraphemeClusterInString(left, -1)
		excess -= width
	}
	row := left
	room -= uniseg.StringWidth(left)
	for g := uniseg.NewGraphemes(e.right); g.Next() && g.Width() <= room; room -= g.Width() {
		row += g.Str()
	}
	if row != left {
		row += "\r" + left
	}
	_, err := io.WriteString(e.out, eraseRow+strings.ReplaceAll(above, "\n", "\r\n")+row)
	return err
}
