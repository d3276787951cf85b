package channel

import (
	"fmt"

	"github.com/keyaknet/keyaknet/handshake"
)

// A record is a header, ciphertext and a tag. The header is the type and the
// 24-bit length of the ciphertext.
const (
	headerSize = 4
	tagSize    = 16
	overhead   = headerSize + tagSize

	// maxPlaintext holds 64 KiB and a frame header or two. With the tag of the
	// record before, it fills whole blocks of every 1600-bit instance: 49 of
	// Lunar's.
	maxPlaintext = 49*8*168 - tagSize
	maxRecord    = maxPlaintext + overhead

	recordData  = 1 // never empty
	recordClose = 2 // always empty
)

// recordSize returns the length of the record that starts with header.
func recordSize(header []byte) (int, error) {
	n := int(header[1])<<16 | int(header[2])<<8 | int(header[3])
	if n > maxPlaintext {
		return 0, fmt.Errorf("%w: a record claims %d bytes, over the limit of %d", ErrForged, n, maxPlaintext)
	}
	return n + overhead, nil
}

// A recordCipher seals or opens the records of one direction.
type recordCipher struct {
	handshake.Direction
	metadata [1 + headerSize]byte // a field, since on the stack it might escape
}

func (rc *recordCipher) metadataFor(header []byte) []byte {
	rc.metadata[0] = rc.SenderID
	copy(rc.metadata[1:], header[:headerSize])
	return rc.metadata[:]
}

// seal appends a record to dst.
func (rc *recordCipher) seal(dst []byte, kind byte, plaintext []byte) ([]byte, error) {
	n := len(plaintext)
	dst = append(dst, kind, byte(n>>16), byte(n>>8), byte(n))
	return rc.Session.Wrap(dst, plaintext, rc.metadataFor(dst[len(dst)-headerSize:]))
}

// open checks one whole record, and appends its plaintext to dst. Only the
// close record has none. Since any other record carries data, a peer cannot
// keep Read busy without making it return.
func (rc *recordCipher) open(dst, record []byte) ([]byte, error) {
	kind, empty := record[0], len(record) == overhead
	plaintext, err := rc.Session.Unwrap(dst, record[headerSize:], rc.metadataFor(record))
	switch {
	case err != nil:
		return nil, fmt.Errorf("%w: a record failed authentication", ErrForged)
	case kind == recordData && !empty, kind == recordClose && empty:
		return plaintext, nil
	}
	clear(plaintext)
	return nil, fmt.Errorf("%w: a record of type %d with %d bytes", ErrProtocol, kind, len(record)-overhead)
}
