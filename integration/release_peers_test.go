//go:build unix

package integration

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os/exec"
	"time"

	"golang.org/x/net/proxy"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// peerBreaks pairs the two builds both ways round, under each handshake pattern.
func peerBreaks(s *site, released, next build) (breaks []string) {
	target := s.serve(s.listen(), func(conn *net.TCPConn) { _, _ = io.Copy(conn, conn) })
	psk := []string{"--psk", s.write("psk", samplePSK)}
	secondKey := []string{"--server-key", s.keygen("second.key")} // the client then uses XX, not IK
	for _, pair := range [][2]build{{released, next}, {next, released}} {
		for name, flags := range map[string]struct{ both, client []string }{
			"plain": {}, "with a PSK": {psk, nil}, "two server keys": {nil, secondKey}, "two server keys, with a PSK": {psk, secondKey},
		} {
			server := s.start(s.command(pair[0].binary, append(s.serverArgs("--allow", target, "--allow-listen", "127.0.0.1:0"), flags.both...)...))
			client := append(s.clientArgs(server.address(), flags.both...), flags.client...)
			for what, err := range s.useEveryForward(pair[1], client, target) {
				if err != nil {
					breaks = append(breaks, fmt.Sprintf("the server is %s and the client %s, %s: %s: %v", pair[0].name, pair[1].name, name, what, err))
				}
			}
			server.stop()
		}
	}
	return breaks
}

// useEveryForward sends data to an echoing target and back, by each kind of forward.
func (s *site) useEveryForward(b build, clientArgs []string, target string) map[string]error {
	// ping takes the client's flags, less the --log-format that leads them.
	if _, err := s.try(b, "", append([]string{"ping"}, clientArgs[3:]...)...); err != nil {
		return map[string]error{"ping": err}
	}
	data := string(testnet.Data(1, 1<<20)) // several windows
	echoed := func(got string, err error) error {
		if err == nil && got != data {
			err = fmt.Errorf("%d other bytes came back for %d", len(got), len(data))
		}
		return err
	}
	local := s.dir + "/local.sock"
	client := s.start(s.command(b.binary, append(clientArgs, "-L", local+":"+target, "-R", "127.0.0.1:0:"+target, "--socks", "127.0.0.1:0")...))
	defer client.stop()
	listener := func(mode string) string { return client.awaitLog(`"msg":"forwarding"`, `"mode":"`+mode+`"`).Listen }

	// SOCKS5 would hide CloseWrite, so it is given a connection that we keep.
	socks := s.own(net.Dial("tcp", listener("socks")))
	_, socksErr := testnet.Must(proxy.SOCKS5("tcp", "", nil, dialled{socks})).Dial("tcp", target)
	if socksErr == nil {
		socksErr = echoed(ask(socks, data))
	}
	_, denial := s.try(b, "", append(clientArgs, "-W", local)...)
	if exit, ok := errors.AsType[*exec.ExitError](denial); ok && exit.ExitCode() == 5 {
		denial = nil
	} else {
		denial = errors.Join(errors.New("want exit code 5"), denial)
	}
	return map[string]error{
		"a denied -W": denial,
		"-L":          echoed(visit("unix", listener("local"), data)),
		"-R":          echoed(visit("tcp", listener("reverse"), data)),
		"-D":          socksErr,
		"-W":          echoed(s.try(b, data, append(clientArgs, "-W", target)...)),
	}
}

// dialled is a [proxy.Dialer] whose one connection is already made.
type dialled struct{ conn net.Conn }

func (d dialled) Dial(string, string) (net.Conn, error) { return d.conn, nil }

func visit(network, address, request string) (answer string, err error) {
	conn, err := net.Dial(network, address)
	if err != nil {
		return "", err
	}
	return ask(conn, request)
}

// ask sends request, half-closes, reads to the end, and closes conn.
func ask(conn net.Conn, request string) (string, error) {
	defer conn.Close()
	if err := conn.SetDeadline(time.Now().Add(patience)); err != nil {
		return "", err
	}
	sent := testnet.Async(func() error {
		return errors.Join(testnet.Write(conn, []byte(request)), conn.(interface{ CloseWrite() error }).CloseWrite())
	})
	answer, err := io.ReadAll(conn)
	return string(answer), errors.Join(err, sent())
}
