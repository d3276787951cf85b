package flow

import (
	"encoding/binary"
	"fmt"
	"io"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
	"github.com/keyaknet/keyaknet/internal/bufpool"
)

const (
	// MaxDatagram is the most that UDP can carry over IPv4.
	MaxDatagram = 65507

	frameHeaderSize = 6 // the datagram's length, and its stamp
)

func appendFrame(b []byte, stamp uint32, data []byte) []byte {
	b = binary.BigEndian.AppendUint16(b, uint16(len(data)))
	return append(binary.BigEndian.AppendUint32(b, stamp), data...)
}

// readFrames passes each whole datagram to handle, which must not keep it. It
// returns nil if r ends between two frames.
func readFrames(r io.Reader, handle func(stamp uint32, data []byte)) error {
	var header [frameHeaderSize]byte
	for {
		if _, err := io.ReadFull(r, header[:]); err == io.EOF { // not errors.Is: a cut link may wrap io.EOF
			return nil
		} else if err != nil {
			return err
		}
		size := int(binary.BigEndian.Uint16(header[:]))
		if size > MaxDatagram {
			return fmt.Errorf("%w: a datagram of %d bytes is over the limit of %d", wire.ErrMalformed, size, MaxDatagram)
		}
		buf := bufpool.Get(size)
		_, err := io.ReadFull(r, buf.B[:size])
		if err == nil {
			handle(binary.BigEndian.Uint32(header[2:]), buf.B[:size])
		}
		buf.Release()
		if err == io.EOF {
			return io.ErrUnexpectedEOF
		} else if err != nil {
			return err
		}
	}
}
