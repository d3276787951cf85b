//go:build unix

package integration

import (
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// These files have every key that the second release added.
const (
	secondCommonFile = `key = "$ROLE.key"
log_format = "json"
control = "$ROLE.sock"
watch = true
resume_timeout = "720h"
resume_grace = "1m"
`
	secondServerFile = secondCommonFile + `listen = "wss://127.0.0.1:0/a/path"
tls_cert = "cert.pem"
tls_key = "key.pem"
trusted_proxies = ["127.0.0.1", "2001:db8::/32"]
rekey_interval = "500ms"
socket_mode = "0640"

[[peer]]
name = "laptop"
key = "$CLIENT_KEY"
allow = ["$TARGET", "$UDP_TARGET", "$DIR/*.sock"]
allow_listen = ["127.0.0.1:0", "127.0.0.1:0/udp", "$DIR/reverse"]
allow_from = "127.0.0.1"
`
	secondClientFile = secondCommonFile + `server = "$SERVER_URL?a=query"
server_key = "$SERVER_KEY"
tls_ca = "cert.pem"
header = ["Authorization: Bearer sample", "X-Forwarded-For: 192.0.2.7"]
links = 2
rekey_interval = "24h"
socket_mode = "0660"
allow_from = ["127.0.0.0/31", "::1"]
local = ["127.0.0.1:0:$TARGET", "127.0.0.1:0:$UDP_TARGET", "./local:$DIR/echo.sock", "./control:$DIR/server.sock"]
reverse = ["127.0.0.1:0:$TARGET", "127.0.0.1:0:$UDP_TARGET", "$DIR/reverse:$DIR/echo.sock",
  "127.0.0.2:7000-7002:127.0.0.2:8000-8002"]  # a range, which no rule allows
`
)

var secondFilesEffects = []string{
	"links: 2", "trusted_proxies and header give the client's address: true",
	"the mode of server.sock: Srw-------", "the mode of client.sock: Srw-------", "the mode of reverse: Srw-r-----", "the mode of local: Srw-rw----",
	"local serves 127.0.0.1: true", "local serves 127.0.0.2: false", "reverse serves 127.0.0.1: true", "reverse serves 127.0.0.2: false",
	"a datagram from 127.0.0.2 reaches the target: false",
	"a pattern allows a socket: true", "a pattern allows the control socket: false",
}

// settingBreaks runs both ends from those files, and compares what the settings do.
func settingBreaks(s *site, released, next build) []string {
	s.certificate()
	s.answerWith("a socket", s.listenUnix("echo.sock"))
	if missing := lost(secondFilesEffects, s.runSecondFiles(released)); missing != nil {
		s.Fatalf("the release itself gives %q", missing)
	}
	return lost(secondFilesEffects, s.runSecondFiles(next))
}

func (s *site) listenUnix(name string) net.Listener {
	ln, err := net.Listen("unix", filepath.Join(s.dir, name))
	s.check(err)
	return ln
}

func (s *site) runSecondFiles(b build) (effects []string) {
	p, udpTarget := &pair{site: s, target: s.listen()}, s.listenUDP()
	s.serve(p.target, func(conn *net.TCPConn) { _, _ = io.Copy(conn, conn) })
	launch := func(role, text string) *process {
		file := s.write(role+".toml", replacing("$ROLE", role, "$DIR", s.dir, "$CLIENT_KEY", s.clientKey, "$SERVER_KEY", s.serverKey,
			"$TARGET", p.target.Addr().String(), "$UDP_TARGET", udpTarget.LocalAddr().String()+"/udp")(text))
		s.run(b.binary, "check", file)
		return s.start(s.command(b.binary, role, "--config", file))
	}
	p.server = launch("server", secondServerFile)
	defer p.server.stop()
	p.client = launch("client", strings.Replace(secondClientFile, "$SERVER_URL", p.server.address(), 1))
	defer p.client.stop()
	p.client.awaitNthLog(7, `"msg":"forwarding"`)
	p.client.awaitLog("reverse forward refused", `"127.0.0.2:7002"`, `"127.0.0.2:8002"`)
	note := func(format string, args ...any) { effects = append(effects, fmt.Sprintf(format, args...)) }

	for _, socket := range []string{"server.sock", "client.sock", "reverse", "local"} {
		info, err := os.Stat(filepath.Join(s.dir, socket))
		s.check(err)
		note("the mode of %s: %v", socket, info.Mode())
	}
	for _, mode := range []string{"local", "reverse"} {
		for _, ip := range []string{"127.0.0.1", "127.0.0.2"} {
			var answer string
			if conn, err := dialFrom(ip, p.forward(mode)); err == nil {
				answer, _ = ask(conn, "hello") // a stranger is reset
			}
			note("%s serves %s: %t", mode, ip, answer == "hello")
		}
		s.wantRoundTrip(s.flowTo(udpTarget, p.udpForward(mode)), []byte("query"), []byte("answer"))
	}
	if stranger, err := net.ListenUDP("udp", &net.UDPAddr{IP: net.IPv4(127, 0, 0, 2)}); err == nil { // the host may lack the address
		for _, mode := range []string{"local", "reverse"} {
			testnet.Must(stranger.WriteToUDPAddrPort([]byte("stranger"), udpAddress(p.udpForward(mode))))
		}
		s.check(stranger.Close())
	}
	for socket, what := range map[string]string{"local": "a socket", "control": "the control socket"} {
		answer, _ := visit("unix", filepath.Join(s.dir, socket), "GET /status HTTP/1.0\r\n\r\n") // a denial is an empty answer
		note("a pattern allows %s: %t", what, answer != "")
	}

	// watch takes a few seconds, in which the second link, a rekeying and any datagram come too.
	s.write("server.toml", strings.Replace(s.read(filepath.Join(s.dir, "server.toml")), "laptop", "renamed", 1))
	s.await("watch to reload", func() bool { return s.says("server", `"renamed"`) })
	p.server.awaitNthLog(2, `"msg":"link up"`)
	p.client.awaitLog(`"msg":"link rekeyed"`)
	s.check(udpTarget.SetReadDeadline(time.Now().Add(100 * time.Millisecond)))
	note("a datagram from 127.0.0.2 reaches the target: %t", testnet.ReadByte(udpTarget) == nil)
	note("links: %d", len(p.server.logged(`"msg":"link up"`)))
	note("trusted_proxies and header give the client's address: %t", s.says("server", `"192.0.2.7:0"`))
	return effects
}
