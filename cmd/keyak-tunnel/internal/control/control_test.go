package control

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"go.uber.org/goleak"
	"go.uber.org/zap"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/internal/textfile"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type fakeProcess struct {
	status    func() *Status
	reloadErr error
}

func (p fakeProcess) Status() *Status { return p.status() }

func (p fakeProcess) Reload() ([]string, error) { return []string{"a warning"}, p.reloadErr }

func (fakeProcess) Drop(peer string) (int, error) {
	if peer != "a&b =/é" {
		return 0, ErrUnknownPeer
	}
	return 2, nil
}

func listen(t testing.TB) (net.Listener, Client) {
	testnet.NeedUnixSockets(t)
	dir := testnet.Must(os.MkdirTemp("", "kt")) // t.TempDir is too long for a socket
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	c := Client{Path: filepath.Join(dir, "control")}
	return testnet.Must(net.Listen("unix", c.Path)), c
}

func serve(t testing.TB, p Process) Client {
	ln, c := listen(t)
	t.Cleanup(Serve(ln, p, zap.NewNop()))
	return c
}

func TestStatusArrivesWhole(t *testing.T) {
	c := serve(t, fakeProcess{status: sample})
	want := sample()
	want.normalize()
	if got, err := c.Status(t.Context(), ""); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestStatusOfOnePeer(t *testing.T) {
	c := serve(t, fakeProcess{status: sample})
	for _, peer := range []string{"phone", "PHONE_KEY"} {
		s := testnet.Must(c.Status(t.Context(), peer))
		if len(s.Peers) != 1 || len(s.Links) != 1 || s.Links[0].Peer != "phone" || len(s.Connections) != 1 || len(s.Forwards) != 0 {
			t.Errorf("%s: got %+v", peer, s)
		}
	}
	if _, err := c.Status(t.Context(), "nobody"); !isInput(err) {
		t.Errorf("got %v", err)
	}
}

func TestEmptyListsAreNotNull(t *testing.T) {
	c := serve(t, fakeProcess{status: func() *Status { return new(Status) }})
	if text := string(testnet.Must(c.StatusJSON(t.Context(), ""))); !strings.HasSuffix(text, `"peers":[],"links":[],"forwards":[],"connections":[]}`) {
		t.Errorf("got %s", text)
	}
}

func isInput(err error) bool {
	_, ok := errors.AsType[InputError](err)
	return ok
}

func TestReloadTellsWhoseFaultItWas(t *testing.T) {
	if warnings, err := serve(t, fakeProcess{}).Reload(t.Context()); err != nil || !slices.Equal(warnings, []string{"a warning"}) {
		t.Errorf("got %q, %v", warnings, err)
	}
	for _, cause := range []error{InputError{errors.New("one\ntwo")}, errors.New("port in use")} {
		_, err := serve(t, fakeProcess{reloadErr: cause}).Reload(t.Context())
		if err == nil || err.Error() != cause.Error() || isInput(err) != isInput(cause) {
			t.Errorf("got %#v, want %#v", err, cause)
		}
	}
}

func TestDrop(t *testing.T) {
	c := serve(t, fakeProcess{})
	if n, err := c.Drop(t.Context(), "a&b =/é"); n != 2 || err != nil {
		t.Errorf("got %d, %v", n, err)
	}
	for _, peer := range []string{"", "nobody"} {
		if _, err := c.Drop(t.Context(), peer); !isInput(err) {
			t.Errorf("%q: got %v", peer, err)
		}
	}
}

func TestGETChangesNothing(t *testing.T) {
	c := serve(t, fakeProcess{})
	for _, path := range []string{"/reload", "/drop"} {
		if _, err := call[json.RawMessage](t.Context(), c, http.MethodGet, path, "", promptTimeout); err == nil || !strings.Contains(err.Error(), "405") {
			t.Errorf("%s: got %v", path, err)
		}
	}
}

func TestWrongSocketsAreExplained(t *testing.T) {
	ln, c := listen(t)
	ln.(*net.UnixListener).SetUnlinkOnClose(false)
	for answer, want := range map[string]string{
		"SSH-2.0-\x1b[2J\r\n":                          "does not answer as",
		"HTTP/1.0 404 Not Found\r\n\r\nno":             "does not answer as",
		"HTTP/1.0 200 OK\r\n\r\n{\"format\": 1, \"rol": "does not answer as",
		"HTTP/1.0 200 OK\r\n\r\n{\"format\": 2}":       "format 2",
	} {
		served := testnet.Async(func() error {
			conn := testnet.Must(ln.Accept())
			defer conn.Close()
			_, _ = conn.Read(make([]byte, 1024))
			_, err := io.WriteString(conn, answer)
			return err
		})
		_, err := c.Status(t.Context(), "")
		if served() != nil || err == nil || !strings.Contains(err.Error(), want) || strings.ContainsFunc(err.Error(), textfile.Unprintable) {
			t.Errorf("%q: got %q", answer, err)
		}
	}
	ln.Close()
	_, err := c.Status(t.Context(), "")
	testnet.WantErr(t, "a stale socket", err, ErrNotRunning)
}

func TestNothingRunsAtAMissingPath(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, path := range []string{"./control", "./missing/control"} {
		_, err := Client{path}.Status(t.Context(), "")
		testnet.WantErr(t, path, err, ErrNotRunning)
	}
}

func TestManualDescribesEveryField(t *testing.T) {
	manual := string(testnet.Must(os.ReadFile("../../../../docs/control.md")))
	for _, form := range []reflect.Type{
		reflect.TypeFor[Status](), reflect.TypeFor[Peer](), reflect.TypeFor[Link](), reflect.TypeFor[Forward](), reflect.TypeFor[Connection](),
	} {
		for _, field := range reflect.VisibleFields(form) {
			if name, _, _ := strings.Cut(field.Tag.Get("json"), ","); !field.Anonymous && !strings.Contains(manual, "`"+name+"`") {
				t.Errorf("docs/control.md lacks %s's %q", form.Name(), name)
			}
		}
	}
}

func crowded(peers, conns int) *Status {
	s := sample()
	for i := range peers {
		name := fmt.Sprint("peer", i)
		s.Peers = append(s.Peers, Peer{Name: name})
		s.Links = append(s.Links, Link{Peer: name, State: LinkUp, Bytes: Bytes{Sent: 1 << 40}})
		s.Forwards = append(s.Forwards, Forward{Peer: name, Open: true})
	}
	for i := range conns {
		s.Connections = append(s.Connections, Connection{
			Peer: fmt.Sprint("peer", i%peers), From: fmt.Sprint("192.0.2.1:", i), Target: fmt.Sprint("db:", i%97), Bytes: Bytes{Sent: int64(i)},
		})
	}
	return s
}

func BenchmarkStatusOf10000Connections(b *testing.B) {
	c := serve(b, fakeProcess{status: func() *Status { return crowded(100, 10000) }})
	for b.Loop() {
		testnet.Must(c.Status(b.Context(), "")).Summary()
	}
}
