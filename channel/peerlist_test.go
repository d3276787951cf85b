package channel

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"

	"golang.org/x/text/encoding/unicode"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// withKeys puts the keys of the client and of another peer in place of @A and @B.
var withKeys = strings.NewReplacer("@A", clientKey.Public().String(), "@B", otherKey.Public().String()).Replace

func TestPeerFilesAsPeopleSaveThem(t *testing.T) {
	want := map[PublicKey]string{clientKey.Public(): "Zoë's laptop#2", otherKey.Public(): ""}
	clean := withKeys("# the team\n@A Zoë's laptop#2\n\n@B\n")
	for name, file := range map[string]string{
		"clean":        clean,
		"BOM and CRLF": "\ufeff" + strings.ReplaceAll(clean, "\n", "\r\n"),
		"UTF-16":       must(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(clean)),
		"stray spaces": withKeys("  @A\t Zoë's\u00a0laptop#2 \n \n\t@B  "),
		"comments":     withKeys("@A Zoë's laptop#2 # until May\n#@B gone\n  # indented\n@B #no name"),
		"quoted key":   withKeys("\"@A\" Zoë's laptop#2\n@B"),
		"joined files": clean + "\ufeff" + clean,
	} {
		if got, err := parsePeerFile([]byte(file)); err != nil || !maps.Equal(got, want) {
			t.Errorf("%s: got %v, %v", name, got, err)
		}
	}
}

func TestAFaultInAPeerFileNamesItsLine(t *testing.T) {
	for line, want := range map[string]string{
		"bob @B":                                 "put the key first",
		otherKey.Public().String()[:40] + " bob": "too short",
		"BOB_KEY bob":                            "this is a placeholder",
		"@B bob @A":                              "two keys",
		"@A carol":                               "line 2 gives this key another name",
		"@B bob\x1b[2J":                          "control character",
		"@B b\xf6b":                              "not UTF-8",
		"-----BEGIN PRIVATE KEY-----":            "PEM",
		PublicKey{}.String():                     "all zeros",
	} {
		path := filepath.Join(t.TempDir(), "peers")
		wantErr(t, "WriteFile", os.WriteFile(path, []byte(withKeys("# the team\n@A alice\n"+line)), 0o600), nil)
		_, err := LoadPeerList(path)
		text := fmt.Sprint(err)
		if !strings.HasPrefix(text, path+": line 3") || !strings.Contains(text, want) || strings.Contains(text, otherKey.Public().String()[:20]) {
			t.Errorf("%q: got %v, want %q", line, err, want)
		}
	}
}

func FuzzPeerFile(f *testing.F) {
	f.Add([]byte(withKeys("# the team\r\n@A alice  smith # note\n@B")))
	f.Fuzz(func(t *testing.T, file []byte) {
		names, err := parsePeerFile(file)
		if err != nil {
			return
		}
		var rewritten []byte
		for key, name := range names {
			rewritten = fmt.Appendln(rewritten, key, name)
		}
		if again, err := parsePeerFile(rewritten); err != nil || !maps.Equal(again, names) {
			t.Errorf("%q reads as %v, %v", rewritten, again, err)
		}
	})
}

// join connects the holder of key to a server with cfg.
func join(t *testing.T, key *PrivateKey, cfg *Config) (client, server *Conn, err error) {
	a, b := testnet.Pipe(testnet.Link{})
	client, server = wrap(t, a, b)
	client.cfg.Key, server.cfg = key, cfg
	return client, server, shake(client, server)
}

func wantRemoved(t *testing.T, what string, err error) {
	t.Helper()
	if _, ok := errors.AsType[*UntrustedPeerError](err); !ok || !errors.Is(err, errRemoved) {
		t.Errorf("%s: got %v", what, err)
	}
}

func TestReloadCutsOnlyTheKeysThatLeft(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		path := filepath.Join(t.TempDir(), "peers")
		save := func(text string) { wantErr(t, "WriteFile", os.WriteFile(path, []byte(withKeys(text)), 0o600), nil) }
		save("@A alice\n@B bob")
		list := must(LoadPeerList(path))
		cfg := &Config{Key: serverKey, PeerList: list}
		alice, ofAlice, err := join(t, clientKey, cfg)
		wantErr(t, "alice", err, nil)
		bob, ofBob, err := join(t, otherKey, cfg)
		wantErr(t, "bob", err, nil)
		read := async(func() error { return readByte(ofBob) })

		save("@A alice\nnonsense")
		if err := list.Reload(); err == nil || ofBob.finalErr() != nil {
			t.Errorf("a faulty file gave %v, and left a connection with %v", err, ofBob.finalErr())
		}
		save("@A Alice Smith")
		wantErr(t, "Reload", list.Reload(), nil)
		wantRemoved(t, "pending Read", read())
		wantRemoved(t, "Write", write(ofBob, []byte{0}))
		wantData(t, bob, nil, ErrTruncated)
		_, _, err = join(t, otherKey, cfg)
		wantErr(t, "bob again", err, ErrRefused)

		if name, ok := list.Name(clientKey.Public()); name != "Alice Smith" || !ok {
			t.Errorf("Name gave %q, %v", name, ok)
		}
		testnet.ExchangeAndHalfClose(t, alice, ofAlice)
		if ofAlice.Close(); len(list.conns) != 0 {
			t.Errorf("the list still holds %v", list.conns)
		}
	})
}

func TestReloadNeedsARegularFile(t *testing.T) {
	for _, list := range []*PeerList{new(PeerList), {path: os.DevNull}, {path: filepath.Join(t.TempDir(), "gone")}} {
		list.Add(clientKey.Public(), "alice")
		err := list.Reload()
		if _, kept := list.Name(clientKey.Public()); err == nil || !kept {
			t.Errorf("%q: got %v; key kept: %v", list.path, err, kept)
		}
	}
}

// onWrite is a transport that calls a function before each Write.
type onWrite struct {
	net.Conn
	before func()
}

func (c onWrite) Write(p []byte) (int, error) {
	c.before()
	return c.Conn.Write(p)
}

func TestAKeyRemovedDuringItsHandshakeIsShutOut(t *testing.T) {
	var list PeerList
	list.Add(clientKey.Public(), "alice")
	a, b := testnet.Pipe(testnet.Link{})
	client, server := wrap(t, a, onWrite{b, func() { list.Remove(clientKey.Public()) }}) // it has been accepted by then
	server.cfg = &Config{Key: serverKey, PeerList: &list}
	wantRemoved(t, "handshake", shake(client, server))
}

func TestAListAddsToPeersAndVerifyPeer(t *testing.T) {
	var list PeerList
	list.Add(clientKey.Public(), "also in Peers")
	cfg := serverConfig()
	cfg.PeerList = &list
	_, server, err := join(t, clientKey, cfg)
	list.Remove(clientKey.Public())
	wantErr(t, "a key in Peers", errors.Join(err, write(server, []byte{0})), nil)
	_, _, err = join(t, otherKey, cfg)
	wantErr(t, "an unknown key", err, errNotListed)

	cfg = cfg.Clone()
	cfg.VerifyPeer = AnyPeer
	_, _, err = join(t, otherKey, cfg)
	wantErr(t, "a key that VerifyPeer accepts", err, nil)

	if err := (&Config{GetConfig: serverConfig, PeerList: &list}).check(false); err == nil {
		t.Error("a list beside GetConfig would be ignored")
	}
}

func TestAClientsListCutsItsServer(t *testing.T) {
	var list PeerList
	list.Add(serverKey.Public(), "hub")
	a, b := testnet.Pipe(testnet.Link{})
	client, server := wrap(t, a, b)
	client.cfg = &Config{Key: clientKey, PeerList: &list}
	wantErr(t, "handshake", errors.Join(shake(client, server), write(server, []byte("unread"))), nil)
	list.Remove(serverKey.Public())
	_, err := io.ReadAll(client)
	wantRemoved(t, "Read", err)
}
