package resume

import (
	"bytes"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/binary"
	"encoding/json"
	"io"
	"os"
	"slices"
	"testing"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/testkit/recorded"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// This file follows docs/resume-protocol.md, and uses none of the package's codec.

func specFrame(kind byte, parts ...[]byte) []byte {
	body := slices.Concat(parts...)
	return append(binary.BigEndian.AppendUint32(nil, uint32(kind)<<24|uint32(len(body))), body...)
}

func u32(n uint32) []byte { return binary.BigEndian.AppendUint32(nil, n) }
func u64(n uint64) []byte { return binary.BigEndian.AppendUint64(nil, n) }

func specAck(received, limit uint64) []byte {
	return specFrame(2, u64(received), u64(limit), []byte{0})
}
func specTerms(kind byte) []byte { return specFrame(kind, u32(900_000), u32(3_600_000), u32(1000)) }

func specProof(secret []byte, role string, attempt uint64, binding []byte) []byte {
	mac := hmac.New(sha256.New, secret)
	mac.Write(slices.Concat([]byte(role), u64(attempt), binding))
	return mac.Sum(nil)
}

func specJoin(id, secret, binding []byte, attempt uint64) []byte {
	return specFrame(18, id, u64(attempt), specProof(secret, "C", attempt, binding))
}

func export(conn *channel.Conn, name string, n int) []byte {
	material, err := conn.ConnectionState().ExportKeyingMaterial("keyaknet resume v1 "+name, nil, n)
	if err != nil {
		panic(err)
	}
	return material
}

type recording struct {
	ID     recorded.Bytes `json:"id"`
	Secret recorded.Bytes `json:"secret"`
	Links  []recordedLink `json:"links"`
}

type recordedLink struct {
	Binding recorded.Bytes  `json:"binding"`
	Frames  []recordedFrame `json:"frames"`
}

type recordedFrame struct {
	From  string         `json:"from"`
	Bytes recorded.Bytes `json:"bytes"`
	Note  string         `json:"note"`
}

const mebibyte = 1 << 20

func firstLinkScript() []recordedFrame {
	return []recordedFrame{
		{"client", specTerms(16), "Open: 15 minutes, an hour, a second"},
		{"server", specTerms(17), "Opened"},
		{"server", specAck(0, mebibyte), "Ack: the first window"},
		{"client", specFrame(1, []byte("hello, server"))[:4+7], "Data, cut after 7 of its 13 bytes"},
	}
}

func secondLinkScript(id, secret, binding []byte) []recordedFrame {
	return []recordedFrame{
		{"client", specJoin(id, secret, binding, 1), "Join, attempt 1"},
		{"server", specFrame(19, specProof(secret, "S", 1, binding)), "Proof"},
		{"client", specAck(0, mebibyte), "Ack: the client has nothing yet"},
		{"server", specAck(7, mebibyte+2*7), "Ack: the server has read 7 bytes"},
		{"client", specFrame(1, []byte("server")), "Data: the rest"},
		{"client", specFrame(3), "Finish"},
		{"server", specAck(14, mebibyte+2*13), "Ack of 13 bytes and Finish"},
		{"server", specFrame(1, []byte("bye")), "Data"},
		{"server", specFrame(3), "Finish"},
		{"client", specAck(4, mebibyte), "Ack of 3 bytes and Finish"},
		{"server", specAck(14, mebibyte+2*13), "Ack, before End"},
		{"server", specFrame(4), "End"},
		{"client", specAck(4, mebibyte), "Ack, before End"},
		{"client", specFrame(4), "End"},
	}
}

// play sends the client's frames, and expects the server's. An Ack's limit is the
// server's to choose.
func (w *world) play(conn *channel.Conn, script []recordedFrame) {
	w.Helper()
	for _, f := range script {
		if f.From == "client" {
			wantErr(w.T, f.Note, write(conn, f.Bytes), nil)
			continue
		}
		got := make([]byte, len(f.Bytes))
		_, err := io.ReadFull(conn, got)
		if f.Bytes[0] == 2 && binary.BigEndian.Uint64(got[12:]) >= mebibyte {
			copy(got[12:20], f.Bytes[12:])
		}
		if err != nil || !bytes.Equal(got, f.Bytes) {
			w.Fatalf("%s: got %x, %v; want %x", f.Note, got, err, []byte(f.Bytes))
		}
	}
}

func TestClientWrittenFromTheDocs(t *testing.T) {
	simulate(t, wan, Config{}, func(w *world) {
		first := must(w.dial(w.Context()))
		id, secret := export(first, "id", 16), export(first, "secret", 32)
		w.play(first, firstLinkScript())
		server := must(w.ln.Accept())
		served := async(func() error {
			wantData(w.T, server, []byte("hello, server"), nil)
			must(server.Write([]byte("bye")))
			return server.Close()
		})
		_ = first.Reset()

		second := must(w.dial(w.Context()))
		defer second.Close()
		w.play(second, secondLinkScript(id, secret, export(second, "binding", 32)))
		wantErr(w.T, "Close", served(), nil)
	})
}

// The file is never regenerated: a change to it would cut off released peers.
func TestRecordedConversation(t *testing.T) {
	file, err := os.ReadFile("../testdata/resume.json")
	var r recording
	if err != nil || json.Unmarshal(file, &r) != nil || len(r.Links) != 2 {
		t.Fatalf("cannot read the recording: %v", err)
	}
	for i, script := range [][]recordedFrame{firstLinkScript(), secondLinkScript(r.ID, r.Secret, r.Links[1].Binding)} {
		if !slices.EqualFunc(r.Links[i].Frames, script, func(a, b recordedFrame) bool { return a.From == b.From && bytes.Equal(a.Bytes, b.Bytes) }) {
			t.Errorf("link %d differs from its recording", i+1)
		}
	}
}

func FuzzFrames(f *testing.F) {
	for _, fr := range secondLinkScript(make([]byte, 16), nil, nil) {
		f.Add(append(specTerms(16), fr.Bytes...), uint8(3))
	}
	f.Fuzz(func(t *testing.T, stream []byte, step uint8) {
		// However the bytes are split, the frames are those that lie in them.
		var r frameReader
		for start, at := 0, 0; at < len(stream); {
			n := copy(r.room(), stream[at:min(at+1+int(step), len(stream))])
			at += n
			fr, whole, err := r.advance(n)
			if err != nil {
				return
			}
			if !whole {
				continue
			}
			if again := append(appendHeader(nil, fr.kind, fr.length), fr.body...); !bytes.Equal(again, stream[start:at]) {
				t.Fatalf("read %x as %x", stream[start:at], again)
			}
			start = at
		}
	})
}

// Whatever a client sends, the server's session ends, and delivers no more than came.
func FuzzSession(f *testing.F) {
	f.Add(slices.Concat(specAck(0, 9), specFrame(1, []byte("data")), specFrame(5), specFrame(3), specFrame(4)))
	f.Add(slices.Concat(specAck(3, 1<<63), specAck(2, 0)))
	f.Fuzz(func(t *testing.T, stream []byte) {
		simulate(t, testnet.Link{}, Config{}, func(w *world) {
			p := w.openRaw(clientKey)
			_, _ = p.server.Write([]byte("abc"))
			go func() { _, _ = io.Copy(io.Discard, p.link) }()
			_, _ = p.link.Write(stream)
			_ = p.link.Reset()
			<-p.server.Done()
			got, err := io.ReadAll(p.server)
			if len(got) > len(stream) || err == nil && !bytes.Contains(stream, specFrame(3)) {
				w.Errorf("read %d bytes and %v", len(got), err)
			}
		})
	})
}
