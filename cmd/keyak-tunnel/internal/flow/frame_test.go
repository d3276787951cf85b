package flow

import (
	"bytes"
	"errors"
	"io"
	"strings"
	"testing"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/wire"
)

// documented is the example in docs/tunnel-protocol.md.
const documented = "\x00\x02\x00\x00\x03\xe8hi"

func TestFramesAreWholeOrAnError(t *testing.T) {
	if got := appendFrame(nil, 1000, []byte("hi")); string(got) != documented {
		t.Errorf("the frame is %x", got)
	}
	for _, tt := range []struct {
		name, in string
		frames   int
		want     error
	}{
		{"nothing", "", 0, nil},
		{"an empty datagram", documented + "\x00\x00\x00\x00\x00\x00", 2, nil},
		{"the largest", "\xff\xe3...." + strings.Repeat("x", MaxDatagram), 1, nil},
		{"one byte more", "\xff\xe4....", 0, wire.ErrMalformed},
		{"cut in the header", documented + "\x00", 1, io.ErrUnexpectedEOF},
		{"cut after the header", documented[:6], 0, io.ErrUnexpectedEOF},
		{"cut in the data", documented[:7], 0, io.ErrUnexpectedEOF},
	} {
		frames := 0
		if err := readFrames(strings.NewReader(tt.in), func(uint32, []byte) { frames++ }); !errors.Is(err, tt.want) || frames != tt.frames {
			t.Errorf("%s: got %d frames and %v", tt.name, frames, err)
		}
	}
}

func FuzzReadFrames(f *testing.F) {
	f.Add([]byte(documented + documented))
	f.Fuzz(func(t *testing.T, in []byte) {
		var again []byte
		err := readFrames(bytes.NewReader(in), func(stamp uint32, data []byte) { again = appendFrame(again, stamp, data) })
		if !bytes.HasPrefix(in, again) || (err == nil) != (len(again) == len(in)) {
			t.Errorf("%x reads as %x, %v", in, again, err)
		}
	})
}
