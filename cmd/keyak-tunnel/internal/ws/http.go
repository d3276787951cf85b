package ws

import "io"

// The first bytes of TLS records.
const (
	tlsAlert     = 0x15
	tlsHandshake = 0x16
)

// A headerReader reads up to maxHeader bytes, and remembers why it could not go on.
type headerReader struct {
	stream io.Reader
	read   int
	err    error
}

func (r *headerReader) Read(p []byte) (n int, err error) {
	if r.read == maxHeader {
		r.err = mismatch("an HTTP header of more than %d KiB", maxHeader>>10)
		return 0, r.err
	}
	n, r.err = r.stream.Read(p[:min(len(p), maxHeader-r.read)])
	r.read += n
	return n, r.err
}
