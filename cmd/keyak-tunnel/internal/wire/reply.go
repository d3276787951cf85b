package wire

import (
	"errors"
	"fmt"
	"io"
)

// A Status is the outcome of a request. Any but OK is a refusal, so a later
// version can add more.
type Status uint8

// The statuses.
const (
	OK          Status = 0
	Failed      Status = 1
	Unsupported Status = 2
	Denied      Status = 3
	OverLimit   Status = 4
	Refused     Status = 5
	Unreachable Status = 6
	InUse       Status = 7
	GoingAway   Status = 8
)

var statusNames = [...]string{
	"ok", "failed", "unsupported", "denied", "over_limit", "refused", "unreachable", "in_use", "going_away",
}

// Known returns s, or Failed for a status from a later version.
func (s Status) Known() Status {
	if int(s) >= len(statusNames) {
		return Failed
	}
	return s
}

// String returns the status as one word, from a fixed set that suits a metric.
func (s Status) String() string { return statusNames[s.Known()] }

// A Refusal is a reply other than OK, as an error.
type Refusal struct {
	Status Status
	Text   string
}

// Refuse returns a Refusal with formatted text.
func Refuse(status Status, format string, args ...any) *Refusal {
	return &Refusal{status, fmt.Sprintf(format, args...)}
}

// ExplainNoUDP returns the outcome of a request for UDP, and says what unsupported means there.
func ExplainNoUDP(err error) error {
	if refusal, ok := errors.AsType[*Refusal](err); ok && refusal.Status == Unsupported {
		return Refuse(Unsupported, "the server's keyak-tunnel is too old for UDP, so upgrade it")
	}
	return err
}

func (r *Refusal) Error() string {
	if r.Text == "" {
		return r.Status.String()
	}
	return r.Text
}

// Message returns the reply that carries r.
func (r *Refusal) Message() Message {
	return Message{Type: Reply, Status: r.Status, Text: r.Text}
}

// ReadReply reads a reply. Unless its status is OK, the error is a *Refusal.
func ReadReply(r io.Reader) (Message, error) {
	m, err := Read(r)
	switch {
	case err != nil:
		return Message{}, err
	case m.Type != Reply:
		return Message{}, fmt.Errorf("%w: type %d in place of a reply", ErrMalformed, m.Type)
	case m.Status != OK:
		return Message{}, &Refusal{m.Status, m.Text}
	}
	return m, nil
}
