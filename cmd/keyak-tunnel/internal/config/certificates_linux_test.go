package config

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func TestACertificatesKeyFromAPipeOutlastsAReload(t *testing.T) {
	file := saveWithCertificates(t, hubHead+fleetPeer)
	r, w, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = r.Close() }()
	testnet.Must(w.Write(testnet.Must(os.ReadFile(filepath.Join(filepath.Dir(file), "key.pem")))))
	_ = w.Close()
	src := Source{File: file, Files: new(Files), Flags: map[string][]string{"cert-key": {fmt.Sprint("/dev/fd/", r.Fd())}}}
	for range 2 {
		if got := loadServer(t, src).Expiries()[0]; got.Name != "hub.test" || got.Problem != nil {
			t.Errorf("got %+v", got)
		}
	}
}
