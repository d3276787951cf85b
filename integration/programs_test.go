//go:build unix

package integration

import (
	"bufio"
	"bytes"
	"encoding/base64"
	"fmt"
	"net"
	"net/http"
	"os"
	"os/user"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// curl's exit codes.
const (
	curlReceiveError = 56
	curlProxyError   = 97
)

// web serves data with no length, so that only the connection's end can tell
// curl whether it has all. At /stall it never ends.
func (s *site) web(data []byte) string {
	return s.serve(s.listen(), func(conn *net.TCPConn) {
		req, err := http.ReadRequest(bufio.NewReader(conn))
		if err != nil {
			return
		}
		_, _ = fmt.Fprintf(conn, "HTTP/1.0 200 OK\r\n\r\n%s", data)
		if req.URL.Path == "/stall" {
			_ = testnet.ReadByte(conn)
		}
	})
}

func curlArgs(flag, forwardAddr, target, path string) []string {
	if flag == "-D" {
		// The server has to resolve the name.
		return []string{"-sSN", "--socks5-hostname", forwardAddr, "http://" + strings.Replace(target, "127.0.0.1", "localhost", 1) + path}
	}
	return []string{"-sSN", "http://" + forwardAddr + path}
}

func eachFlag(t *testing.T, test func(s *site, flag string)) {
	for _, flag := range []string{"-L", "-R", "-D"} {
		t.Run(flag, func(t *testing.T) { test(newSite(t), flag) })
	}
}

func TestCurlDownloads(t *testing.T) {
	data := testnet.Data(1, 8<<20)
	eachFlag(t, func(s *site, flag string) {
		curl, web := s.tool("curl"), s.web(data)
		server, client := s.tunnel(flag, web)
		if got := s.run(curl, curlArgs(flag, client.forwardAddr(), web, "/")...); got != string(data) {
			s.Errorf("curl got %d bytes that are not the %d served", len(got), len(data))
		}
		server.awaitLog(`"msg":"connection"`, `"peer":"peer1"`, `"end":"closed"`)
		client.awaitLog(`"msg":"connection"`, `"end":"closed"`)
	})
}

func TestCurlFailsWhenEitherEndIsKilled(t *testing.T) {
	eachFlag(t, func(s *site, flag string) {
		curl, web := s.tool("curl"), s.web([]byte("half"))
		for victim := range 2 {
			server, client := s.tunnel(flag, web)
			cmd := s.command(curl, curlArgs(flag, client.forwardAddr(), web, "/stall")...)
			out := testnet.Must(cmd.StdoutPipe())
			download := s.start(cmd)
			s.check(testnet.ReadByte(out))
			[]*process{server, client}[victim].signal(syscall.SIGKILL)
			download.wantExit(curlReceiveError)
		}
	})
}

func TestCurlIsRefusedAnUnlistedTargetOverSOCKS(t *testing.T) {
	s := newSite(t)
	curl := s.tool("curl")
	unlisted := s.serve(s.listen(), func(*net.TCPConn) { t.Error("the target got a connection") })
	server, client := s.tunnel("-D", s.web(nil))
	s.start(s.command(curl, curlArgs("-D", client.forwardAddr(), unlisted, "/")...)).wantExit(curlProxyError)
	server.awaitLog(`"end":"denied"`, "--allow localhost:")
	client.awaitLog(`"end":"denied"`, "does not allow connecting to localhost:")
}

// sshd serves OpenSSH on ln, to the user of sshArgs, and returns its address.
func (s *site) sshd(ln net.Listener) string {
	sshd, keygen := s.tool("sshd"), s.tool("ssh-keygen")
	if os.Getuid() == 0 {
		s.check(os.MkdirAll("/run/sshd", 0o755)) // root's sshd needs it, and only its service makes it
	}
	for _, name := range []string{"host", "user"} {
		s.run(keygen, "-q", "-t", "ed25519", "-N", "", "-f", name)
	}
	config := s.write("sshd_config", fmt.Sprintf("HostKey %s/host\nAuthorizedKeysFile %[1]s/user.pub\nStrictModes no\nPasswordAuthentication no\n", s.dir))
	s.write("known_hosts", "target "+s.read(filepath.Join(s.dir, "host.pub")))
	return s.serve(ln, func(conn *net.TCPConn) {
		socket := testnet.Must(conn.File())
		defer func() { _ = socket.Close() }()
		cmd := s.command(sshd, "-i", "-e", "-f", config)
		cmd.Stdin, cmd.Stdout = socket, socket
		_ = cmd.Run() // it reports the client's goodbye as a failure
	})
}

// sshArgs make ssh run cat at target, through -W and the tunnel server at server.
func (s *site) sshArgs(server, target string) []string {
	host, port, _ := net.SplitHostPort(target)
	proxy := binary + " " + strings.Join(s.clientArgs(server, "-W", "%h:%p"), " ")
	return []string{
		"-F", "none", "-i", "user", "-p", port, "-l", testnet.Must(user.Current()).Username,
		"-o", "ProxyCommand=" + proxy, "-o", "BatchMode=yes", "-o", "IdentitiesOnly=yes",
		"-o", "HostKeyAlias=target", "-o", "UserKnownHostsFile=known_hosts", host, "cat",
	}
}

func TestOpenSSHThroughStdio(t *testing.T) {
	s := newSite(t)
	ssh, target := s.tool("ssh"), s.sshd(s.listen())
	server := s.server("--allow", target)
	cmd := s.command(ssh, s.sshArgs(server.address(), target)...)
	data := testnet.Data(1, 4<<20)
	cmd.Stdin = bytes.NewReader(data)
	if got := s.output(cmd); got != string(data) {
		t.Errorf("%d bytes came back that are not the %d sent", len(got), len(data))
	}
	server.awaitLog(`"msg":"connection"`, `"target":"`+target)
}

func TestRedisBenchmark(t *testing.T) {
	s := newSite(t)
	redis, benchmark, cli := s.tool("redis-server"), s.tool("redis-benchmark"), s.tool("redis-cli")
	socket := filepath.Join(s.dir, "redis")
	s.start(s.command(redis, "--port", "0", "--unixsocket", socket, "--save", ""))
	s.await("Redis", func() bool { return s.command(cli, "-s", socket, "ping").Run() == nil })

	for i, flag := range []string{"-L", "-R"} {
		const requests = 10000
		_, client := s.tunnel(flag, socket)
		host, port, _ := net.SplitHostPort(client.forwardAddr())
		s.run(benchmark, "-h", host, "-p", port, "-q", "-c", "100", "-n", fmt.Sprint(requests), "-t", "incr")
		s.run(benchmark, "-h", host, "-p", port, "-q", "-c", "10", "-n", "400", "-P", "4", "-d", "50000", "-t", "set,get")
		if got, want := s.run(cli, "-s", socket, "get", "counter:__rand_int__"), fmt.Sprintln((i+1)*requests); got != want {
			t.Errorf("%s: Redis counted %q, want %q", flag, got, want)
		}
	}
}

func TestKeysFromOpenSSL(t *testing.T) {
	s := newSite(t)
	openssl := s.tool("openssl")
	s.run(openssl, "genpkey", "-algorithm", "X25519", "-out", "openssl.key")
	for _, file := range []string{"openssl.key", "server.key"} {
		der := s.run(openssl, "pkey", "-in", file, "-pubout", "-outform", "DER")
		if got, want := s.run(binary, "pubkey", file), base64.StdEncoding.EncodeToString([]byte(der[len(der)-32:]))+"\n"; got != want {
			t.Errorf("%s: got %q, and OpenSSL says %q", file, got, want)
		}
	}
}

func TestKeysFromWireGuard(t *testing.T) {
	s := newSite(t)
	wg := s.tool("wg")
	private, cmd := s.run(wg, "genkey"), s.command(wg, "pubkey")
	cmd.Stdin = strings.NewReader(private)
	s.clientKey = s.output(cmd)
	s.write("wg.key", private)
	s.write("psk", s.run(wg, "genpsk"))
	out := s.run(binary, "ping", "--server", s.server("--psk", "psk").address(), "--server-key", s.serverKey, "--key", "wg.key", "--psk", "psk")
	if !strings.Contains(out, "IKpsk2") {
		t.Errorf("ping printed %q", out)
	}
}
