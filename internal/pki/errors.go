package pki

import (
	"crypto/x509"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"time"
)

// A Reason is why a certificate is refused. It is all that its holder is told.
type Reason byte

// These are the reasons, as they are sent.
const (
	Unusable Reason = iota + 1
	UnknownAuthority
	Expired
	NotYetValid
	ClocksDiffer
	WrongUsage
	WrongName
	Revoked

	// MaxReason leaves room for those of later versions.
	MaxReason Reason = 31
)

// ConcernsTime reports whether r may be the fault of a clock.
func (r Reason) ConcernsTime() bool { return r == Expired || r == NotYetValid || r == ClocksDiffer }

// An Error says why this end does not accept a peer's certificate.
type Error struct {
	Reason Reason
	text   string
	cause  error // from package x509; may be nil
}

func refuse(reason Reason, cause error, format string, args ...any) *Error {
	return &Error{reason, fmt.Sprintf(format, args...), cause}
}

func (e *Error) Error() string { return e.text }
func (e *Error) Unwrap() error { return e.cause }

// A peer chooses what its certificate says, so all of that is quoted and cut short.
const (
	maxQuoted = 200
	maxListed = 8
)

func quote(s string) string {
	if len(s) > maxQuoted {
		s = s[:maxQuoted] + "..."
	}
	return strconv.Quote(s)
}

func quoteList(list []string) string {
	if len(list) == 0 {
		return "none"
	}
	var quoted []string
	for _, s := range list[:min(len(list), maxListed)] {
		quoted = append(quoted, quote(s))
	}
	if more := len(list) - maxListed; more > 0 {
		quoted = append(quoted, fmt.Sprintf("and %d more", more))
	}
	return strings.Join(quoted, ", ")
}

func namesText(names []string) string {
	if len(names) == 0 {
		return "no DNS or URI name (a common name or an IP address does not count)"
	}
	return quoteList(names)
}

func describe(cert *x509.Certificate) string {
	if names := Names(cert); len(names) > 0 && !cert.IsCA {
		return quote(names[0])
	}
	return quote(cert.Subject.String())
}

func issuerOf(cert *x509.Certificate) string { return quote(cert.Issuer.String()) }

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }

// news hands out each problem once.
type news struct {
	mu      sync.Mutex // guards the rest
	problem error
	told    string
}

func (n *news) note(problem error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	n.problem = problem
}

func (n *news) take() error {
	n.mu.Lock()
	defer n.mu.Unlock()
	if n.problem == nil {
		n.told = ""
	}
	if n.problem == nil || n.problem.Error() == n.told {
		return nil
	}
	n.told = n.problem.Error()
	return n.problem
}
