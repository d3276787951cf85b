package keyakhttp_test

import (
	"fmt"
	"io"
	"net/http"
	"testing"

	"github.com/keyaknet/keyaknet/channel"
	"github.com/keyaknet/keyaknet/internal/testkit/testca"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
	"github.com/keyaknet/keyaknet/keyakhttp"
)

func TestPeerName(t *testing.T) {
	root, listed, list := testca.Root("root"), testnet.Must(channel.GenerateKey()), new(channel.PeerList)
	list.Add(listed.Public(), "old.test")
	ln := testnet.Must(channel.Listen("tcp", "127.0.0.1:0", &channel.Config{
		Certificate: root.Issue("api.test").Certificate(), Authority: root.Authority(), PeerNames: []string{"*.test"},
		PeerList: list, VerifyPeer: channel.AnyPeer,
	}))
	srv := &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		name, ok := keyakhttp.PeerName(r)
		_, _ = fmt.Fprintf(w, "%q %v", name, ok)
	})}
	served := testnet.Async(func() error { return keyakhttp.Serve(srv, ln) })
	defer func() { _, _ = srv.Close(), served() }()

	for want, cfg := range map[string]*channel.Config{
		`"web.test" true`: {Certificate: root.Issue("web.test").Certificate()},
		`"old.test" true`: {Key: listed},
		`"" false`:        {Certificate: testca.Root("other").Issue("web.test").Certificate()},
	} {
		cfg.Authority, cfg.PeerNames = root.Authority(), []string{"api.test"}
		client := &http.Client{Transport: keyakhttp.NewTransport(cfg)}
		response, err := client.Get("https://" + ln.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		if got, err := io.ReadAll(response.Body); string(got) != want {
			t.Errorf("got %s, %v; want %s", got, err, want)
		}
		_ = response.Body.Close()
		client.CloseIdleConnections()
	}
	if name, ok := keyakhttp.PeerName(new(http.Request)); ok {
		t.Errorf("a plain request is from %q", name)
	}
}
