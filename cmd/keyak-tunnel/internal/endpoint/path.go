package endpoint

import (
	"errors"
	"fmt"
	"path"
	"path/filepath"
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"
)

const maxPath = 107 // sun_path on Linux, less its terminator

// onDrive matches a path that begins with a drive. Every system reads that, since
// the path may be for the other end of a link.
var onDrive = regexp.MustCompile(`^[A-Za-z]:[/\\]`)

// withSlashes replaces the backslashes of a Windows path. In any other, a backslash
// is part of a name.
func withSlashes(s string) string {
	if onDrive.MatchString(s) {
		return strings.ReplaceAll(s, `\`, "/")
	}
	return filepath.ToSlash(s)
}

// IsPath reports whether s is written as a path rather than as HOST:PORT.
func IsPath(s string) bool {
	s = withSlashes(s)
	drive := len(s) > 2 && s[1:3] == ":/" && !strings.HasPrefix(s[2:], "//")
	return drive || strings.HasPrefix(s, "/") || strings.HasPrefix(s, "./") || strings.HasPrefix(s, "../")
}

// isPathField reports whether a field of a forward is a path, which there need not
// begin as one.
func isPathField(s string) bool { return strings.Contains(withSlashes(s), "/") }

// parsePath removes "." and ".." elements and leaves one kind of separator, so that
// the path a rule is matched against is the path that is opened.
func parsePath(s string) (Addr, error) {
	switch {
	case !utf8.ValidString(s) || strings.ContainsFunc(s, func(r rune) bool { return !unicode.IsPrint(r) }):
		return Addr{}, errors.New("the socket path has an unprintable character")
	case strings.HasPrefix(s, `\\`) && IsPath(s):
		return Addr{}, errors.New(`a named pipe or a shared folder cannot be used; want a Unix socket on a drive, as in C:\run\app.sock`)
	}
	s = withSlashes(s)
	var drive string
	if onDrive.MatchString(s) {
		drive, s = s[:2], s[2:]
	}
	clean := drive + path.Clean(s)
	if !IsPath(clean) {
		clean = "./" + clean
	}
	if len(clean) > maxPath {
		return Addr{}, fmt.Errorf("the socket path is longer than %d bytes", maxPath)
	}
	return Addr{Path: clean}, nil
}
