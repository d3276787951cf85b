package wire

import (
	"bytes"
	"encoding/hex"
	"errors"
	"io"
	"net/netip"
	"strings"
	"testing"
	"unicode"
)

func unhex(s string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(s, " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

// These are the examples in docs/tunnel-protocol.md.
var examples = []struct {
	hex string
	msg Message
}{
	{"04 0009 02 0006 76312e302e30", Message{Type: Hello, Text: "v1.0.0"}},
	{"01 0008 03 0005 64623a3830", Message{Type: Connect, Address: "db:80"}},
	{"00 0004 01 0001 00", Message{Type: Reply}},
	{"00 0009 01 0001 03 02 0002 6e6f", Message{Type: Reply, Status: Denied, Text: "no"}},
	{"02 0011 03 0004 2a3a3830 04 0004 00000001 07 0000", Message{Type: Listen, Address: "*:80", Listener: 1, TakeOver: true}},
	{"03 0019 04 0004 00000001 05 0006 c0000207c350 06 0006 c00002010050", Message{
		Type: Incoming, Listener: 1,
		Source: netip.MustParseAddrPort("192.0.2.7:50000"), Destination: netip.MustParseAddrPort("192.0.2.1:80"),
	}},
	{"05 0009 03 0006 646e733a3533", Message{Type: ConnectUDP, Address: "dns:53"}},
	{"08 0000", Message{Type: Clock}},
	{"00 000b 01 0001 00 09 0004 000003e8", Message{Type: Reply, Time: 1000}},
}

func TestDocumentedBytes(t *testing.T) {
	for _, tt := range examples {
		var b bytes.Buffer
		if err := Write(&b, tt.msg); err != nil || !bytes.Equal(b.Bytes(), unhex(tt.hex)) {
			t.Errorf("%+v encodes as %x, %v; want %s", tt.msg, b.Bytes(), err, tt.hex)
		}
		b.WriteString("data")
		if got, err := Read(&b); err != nil || got != tt.msg || b.String() != "data" {
			t.Errorf("%s decodes as %+v, %v, leaving %q", tt.hex, got, err, &b)
		}
	}
}

func TestReadingReplies(t *testing.T) {
	for _, tt := range []struct {
		name, hex string
		want      error
	}{
		{"unknown field is skipped", "00 0009 7f 0002 ffff 01 0001 00", nil},
		{"unknown critical field", "00 0007 01 0001 00 80 0000", ErrUnsupported},
		{"no status", "00 0000", ErrMalformed},
		{"repeated field", "00 0008 01 0001 03 01 0001 00", ErrMalformed},
		{"field past the end", "00 0004 01 0002 00", ErrMalformed},
		{"bad address length", "00 0008 01 0001 00 05 0001 00", ErrMalformed},
		{"over the limit, refused before the body", "00 0801", ErrMalformed},
		{"not a reply", "01 0000", ErrMalformed},
		{"nothing", "", io.ErrUnexpectedEOF},
		{"no body", "00 0004", io.ErrUnexpectedEOF},
	} {
		if _, err := ReadReply(bytes.NewReader(unhex(tt.hex))); !errors.Is(err, tt.want) {
			t.Errorf("%s: got %v, want %v", tt.name, err, tt.want)
		}
	}
}

func TestUnknownStatusIsARefusalWithHarmlessText(t *testing.T) {
	var b bytes.Buffer
	if err := Write(&b, Refuse(200, "a\x1b[2J\n\u202eb%s", strings.Repeat("é", 999)).Message()); err != nil {
		t.Fatal(err)
	}
	_, err := ReadReply(&b)
	r, ok := errors.AsType[*Refusal](err)
	if !ok || r.Status.String() != "failed" || !strings.HasPrefix(r.Text, "a?[2J??bé") || len(r.Text) > maxText {
		t.Errorf("got %q", err)
	}
}

func FuzzRead(f *testing.F) {
	for _, tt := range examples {
		f.Add(unhex(tt.hex))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		m, err := Read(bytes.NewReader(data))
		if err != nil {
			return
		}
		if strings.ContainsFunc(m.Text, func(r rune) bool { return !unicode.IsPrint(r) }) {
			t.Errorf("text %q is not printable", m.Text)
		}
		var b bytes.Buffer
		if err := Write(&b, m); err != nil {
			t.Fatal(err)
		}
		if again, err := Read(&b); err != nil || again != m {
			t.Errorf("%+v reads back as %+v, %v", m, again, err)
		}
	})
}
