package main

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/keyaknet/keyaknet/channel"
)

// The protocol is lines of UTF-8. The server sends the greeting, or else why it
// refuses. The client sends its name and then messages, and gets lines to show.
// The server closes cleanly only when it has passed on all that a client sent.
const (
	protocol = "keyaknet-chat/1"
	greeting = "welcome"

	maxMessage = 1024             // bytes
	maxShown   = maxMessage + 256 // a message with its label

	// patience is how long either end waits for the other to take a line, or
	// to do its part in joining.
	patience = 30 * time.Second
)

var (
	errTooLong = fmt.Errorf("a line may have at most %d bytes", maxMessage)
	errBadName = errors.New("a name is 1 to 20 letters, digits, '-' or '_'")

	// A name can neither imitate a label or a notice, nor be a path.
	validName = regexp.MustCompile(`^[\pL\pN_-][\pL\pM\pN_-]{0,19}$`)
)

// label is how a member appears. The 12 characters are 72 bits of the key: too
// many to match by making keys until one fits.
func label(name string, key channel.PublicKey) string {
	return fmt.Sprintf("%s [%.12s]", name, key)
}

// A lineReader reads lines that are safe to show, in bounded memory.
type lineReader struct {
	buffered *bufio.Reader
	limit    int
}

func newLineReader(r io.Reader, limit int) lineReader {
	return lineReader{bufio.NewReaderSize(r, limit+len("\r\n")), limit}
}

// ReadLine skips a line that is over the limit, and returns errTooLong for it.
// The last line needs no line end, unless r was cut.
func (r lineReader) ReadLine() (string, error) {
	raw, err := r.buffered.ReadSlice('\n')
	overflowed := errors.Is(err, bufio.ErrBufferFull)
	for errors.Is(err, bufio.ErrBufferFull) {
		_, err = r.buffered.ReadSlice('\n')
	}
	if err != nil && (!errors.Is(err, io.EOF) || len(raw) == 0) {
		return "", err
	}
	line := strings.TrimSuffix(strings.TrimSuffix(string(raw), "\n"), "\r")
	if overflowed || len(line) > r.limit {
		return "", errTooLong
	}
	return strings.Map(harmless, line), nil
}

// harmless replaces what a terminal would obey rather than show: C0 and C1
// controls, line separators, and format characters such as bidi overrides.
func harmless(r rune) rune {
	switch {
	case r == '\t':
		return ' '
	case unicode.Is(unicode.Join_Control, r):
		return r // Persian, Indic scripts and emoji are spelled with these
	case r == utf8.RuneError || unicode.In(r, unicode.Cc, unicode.Cf, unicode.Zl, unicode.Zp):
		return '?'
	}
	return r
}

func writeLine(conn *channel.Conn, line string) error {
	_ = conn.SetWriteDeadline(time.Now().Add(patience)) // the write reports a closed conn
	_, err := io.WriteString(conn, line+"\n")
	return err
}
