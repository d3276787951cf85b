package outbound

import (
	"crypto/tls"
	"crypto/x509"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/socket"
	"github.com/keyaknet/keyaknet/internal/testkit/testcert"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func TestProxyOverTLS(t *testing.T) {
	cert := testcert.New("127.0.0.1")
	done := make(chan struct{})
	// It echoes one byte, and then reads no more.
	proxy := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if r.Method != http.MethodConnect || r.Host != server.String() {
			t.Errorf("got %s %s", r.Method, r.Host)
		}
		conn, _, _ := http.NewResponseController(w).Hijack()
		defer conn.Close()
		_, _ = io.WriteString(conn, "HTTP/1.1 200 OK\r\n\r\n")
		_, _ = io.CopyN(conn, conn, 1)
		<-done
	}))
	proxy.TLS, proxy.Config.ErrorLog = &tls.Config{Certificates: []tls.Certificate{*cert.TLS}}, log.New(io.Discard, "", 0)
	proxy.StartTLS()
	defer proxy.Close()
	defer close(done)
	plain := httptest.NewServer(nil)
	defer plain.Close()

	for url, want := range map[string]string{proxy.URL: "tls_ca", "https://" + plain.Listener.Addr().String(): "need http://"} {
		_, err := testnet.Must(Parse(url, x509.NewCertPool())).Dial(t.Context(), socket.System{}, server)
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", url, err, want)
		}
	}

	conn := testnet.Must(testnet.Must(Parse(proxy.URL, cert.Roots)).Dial(t.Context(), socket.System{}, server))
	testnet.WantErr(t, "Write", testnet.Write(conn, []byte{1}), nil)
	testnet.WantErr(t, "Read", testnet.ReadByte(conn), nil)
	// With the socket full, TLS's closing alert would wait for five seconds.
	raw := conn.(socket.TLSConn).NetConn()
	_ = raw.SetWriteDeadline(time.Now().Add(100 * time.Millisecond))
	testnet.WantErr(t, "filling the socket", testnet.Write(raw, make([]byte, 64<<20)), os.ErrDeadlineExceeded)
	testnet.WantErr(t, "Close", conn.Close(), nil)
}
