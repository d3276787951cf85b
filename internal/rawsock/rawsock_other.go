//go:build !unix || aix

package rawsock

import (
	"errors"
	"io"
)

// A Socket does not exist on this system.
type Socket struct{}

// From returns nil.
func From(io.Reader) *Socket { return nil }

func (*Socket) Read(Lender) (int, error)  { return 0, errors.ErrUnsupported }
func (*Socket) Write([]byte) (int, error) { return 0, errors.ErrUnsupported }

// WriteNow fails, as Read and Write do.
func (*Socket) WriteNow([]byte) (int, error) { return 0, errors.ErrUnsupported }
