package channel

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/keyaknet/keyaknet/handshake"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/keyak"
)

// direction starts the session in which sender wraps, as a handshake does.
func direction(in keyak.Instance, suv []byte, sender byte) handshake.Direction {
	session := must(keyak.NewSession(in, suv, []byte{sender}, keyak.WithForget(), keyak.WithStartTag()))
	return handshake.Direction{Session: session, SenderID: sender}
}

func fixedDirection(sender byte) handshake.Direction {
	return direction(keyak.Lunar, testnet.Data(1, 32), sender)
}

// receiver returns a server that has shaken hands with the client of sealed, and
// now reads r.
func receiver(r io.Reader) *Conn {
	c := Server(readOnly{Reader: r}, new(Config))
	c.establish(&handshake.Result{Send: fixedDirection('S'), Receive: fixedDirection('C'), Exporter: new(handshake.Exporter)}, grounds{})
	return c
}

// sealEach returns a record for each message; the empty message is the close.
func sealEach(d handshake.Direction, messages ...string) (records [][]byte) {
	rc := recordCipher{Direction: d}
	for _, message := range messages {
		kind := byte(recordData)
		if message == "" {
			kind = recordClose
		}
		record, err := rc.seal(nil, kind, []byte(message))
		if err != nil {
			panic(err)
		}
		records = append(records, record)
	}
	return records
}

func sealed(messages ...string) []byte {
	return slices.Concat(sealEach(fixedDirection('C'), messages...)...)
}

// conversation has records that end inside a block, and that span blocks.
var conversation = []string{"a", "same", "same", string(testnet.Data(2, 3000)), "last", ""}

// checkDamaged reads input, which may differ from the conversation in any way. The
// reader must get exactly the records before the first difference, and then
// EOF only if there was none.
func checkDamaged(t *testing.T, input []byte, wrapReader func(io.Reader) io.Reader) {
	t.Helper()
	var want string
	whole, rest := true, input
	for i, record := range sealEach(fixedDirection('C'), conversation...) {
		if rest, whole = bytes.CutPrefix(rest, record); !whole {
			break
		}
		want += conversation[i]
	}
	c := receiver(wrapReader(bytes.NewReader(input)))
	buf := make([]byte, 8000)
	n, err := 0, error(nil)
	for err == nil {
		var m int
		m, err = c.Read(buf[n:])
		n += m
	}
	switch {
	case string(buf[:n]) != want:
		t.Fatalf("read %d bytes, where %d are good", n, len(want))
	case len(bytes.Trim(buf[n:], "\x00")) > 0:
		t.Fatal("bytes of a bad record are in the caller's buffer")
	case errors.Is(err, io.EOF) != whole, !whole && !errors.Is(err, ErrForged) && !errors.Is(err, ErrTruncated):
		t.Fatalf("after %d bytes: %v", n, err)
	case !errors.Is(readByte(c), err):
		t.Fatalf("the error %v does not last", err)
	}
}

func asIs(r io.Reader) io.Reader { return r }

func TestEachByteChangedAndEachCut(t *testing.T) {
	input := sealed(conversation...)
	checkDamaged(t, input, asIs)
	for i := range input {
		if testing.Short() && i%23 != 0 {
			continue
		}
		checkDamaged(t, input[:i], asIs)
		wantErr(t, "cut", readAll(receiver(bytes.NewReader(input[:i]))), io.ErrUnexpectedEOF)
		input[i] ^= 1 << (i % 8)
		checkDamaged(t, input, asIs)
		input[i] ^= 1 << (i % 8)
	}
}

func readAll(r io.Reader) error {
	_, err := io.Copy(io.Discard, r)
	return err
}

func TestEachRecordDroppedRepeatedSwappedAndReflected(t *testing.T) {
	records := sealEach(fixedDirection('C'), conversation...)
	reflected := sealEach(fixedDirection('S'), conversation...)
	for i := range records {
		for j := range records {
			swapped, replaced := slices.Clone(records), slices.Clone(records)
			swapped[i], swapped[j] = records[j], records[i]
			replaced[i] = reflected[j]
			for _, attack := range [][][]byte{
				slices.Delete(slices.Clone(records), min(i, j), max(i, j)+1),
				slices.Insert(slices.Clone(records), i, records[j]),
				swapped, replaced,
			} {
				checkDamaged(t, slices.Concat(attack...), asIs)
			}
		}
	}
	wantData(t, receiver(bytes.NewReader(slices.Concat(reflected...))), nil, ErrForged)
}

// The bound on records that carry nothing is zero.
func TestAuthenticRecordsThatBreakTheRules(t *testing.T) {
	for name, record := range map[string]struct {
		kind byte
		body string
	}{"empty data": {recordData, ""}, "close with data": {recordClose, "x"}, "type 0": {0, "x"}, "type 3": {3, ""}} {
		rc := recordCipher{Direction: fixedDirection('C')}
		input, err := rc.seal(nil, record.kind, []byte(record.body))
		wantErr(t, name, err, nil)
		wantData(t, receiver(bytes.NewReader(input)), nil, ErrProtocol)
	}
}

func TestOversizedRecordIsRefusedOnItsHeader(t *testing.T) {
	largest := strings.Repeat("x", maxPlaintext)
	wantData(t, receiver(bytes.NewReader(sealed(largest, ""))), []byte(largest), nil)
	wantData(t, receiver(bytes.NewReader(sealed(largest + "x")[:headerSize])), nil, ErrForged)
}

func TestABadTagEndsBothDirections(t *testing.T) {
	client, server := connect(t, testnet.Link{})
	must(client.NetConn().Write(sealed("under another key")))
	wantErr(t, "Read", readByte(server), ErrForged)
	wantErr(t, "Write", write(server, []byte{0}), ErrForged)
	server.Close()
	wantData(t, client, nil, ErrTruncated)
}

func FuzzRecords(f *testing.F) {
	f.Add(sealed(conversation...), false)
	f.Add(sealed(conversation[:3]...), true)
	f.Add([]byte{recordData, 0xff, 0xff, 0xff}, false)
	f.Fuzz(func(t *testing.T, input []byte, trickle bool) {
		if trickle {
			checkDamaged(t, input, iotest.OneByteReader)
		} else {
			checkDamaged(t, input, asIs)
		}
	})
}
