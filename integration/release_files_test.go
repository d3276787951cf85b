//go:build unix

package integration

import (
	"crypto/ecdh"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"fmt"
	"io"
	"maps"
	"net"
	"os"
	"path/filepath"
	"regexp"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

const samplePSK = "Sl2dW6TOLeFyjjv0gDUPJeB+IclH0Z4zdvCbPB4WF0I=\n"

// A form is a way in which an editor, a shell or a chat leaves a file.
type form func(text string) string

func replacing(pairs ...string) form { return strings.NewReplacer(pairs...).Replace }

func between(head, tail string) form {
	return func(text string) string { return head + strings.TrimSpace(text) + tail }
}

func encodedAs(e encoding.Encoding) form {
	return func(text string) string { return testnet.Must(e.NewEncoder().String(text)) }
}

// formsWith returns the forms that the first release read of every file, and more.
func formsWith(more map[string]form) map[string]form {
	maps.Copy(more, map[string]form{
		"clean":            replacing(),
		"no last newline":  strings.TrimSpace,
		"BOM":              between("\ufeff", "\n"),
		"CRLF":             replacing("\n", "\r\n"),
		"CR":               replacing("\n", "\r"),
		"CRCRLF":           replacing("\n", "\r\r\n"),
		"indented":         replacing("\n", "  \n\t"),
		"no-break spaces":  replacing(" ", "\u00a0"),
		"zero-width space": between("\u200b", "\n"),
		"Ctrl-Z":           between("", "\n\x1a"),
		"zero padding":     between("", "\n\x00\x00\x00"),
		"UTF-16LE":         encodedAs(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)),
		"UTF-16BE":         encodedAs(unicode.UTF16(unicode.BigEndian, unicode.UseBOM)),
		"UTF-16LE, no BOM": encodedAs(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)),
		"UTF-16BE, no BOM": encodedAs(unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)),
		"UTF-32LE":         encodedAs(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)),
		"UTF-32BE":         encodedAs(utf32.UTF32(utf32.BigEndian, utf32.UseBOM)),
	})
	return more
}

var keyForms = formsWith(map[string]form{
	"one line":       replacing("\n", " "),
	"rewrapped":      func(text string) string { return regexp.MustCompile(`[\w+/]{20}`).ReplaceAllString(text, "$0\n") },
	"typeset dashes": replacing("-----", "——–"),
	"no padding":     replacing("=", ""),
	"quoted":         between(`"`, `"`),
	"curly quotes":   between("“", "”"),
	"code fence":     between("```\n", "\n```\n"),
})

// keyFileBreaks gives a client its private key, the server's public key and a PSK
// in each form. The released server takes it only if all three are read right.
func keyFileBreaks(s *site, released, next build) (breaks []string) {
	public := strings.TrimSpace(s.run(released.binary, "keygen", "released.key"))
	written := s.read(filepath.Join(s.dir, "released.key"))
	block, _ := pem.Decode([]byte(written))
	private := testnet.Must(x509.ParsePKCS8PrivateKey(block.Bytes)).(*ecdh.PrivateKey)
	serverKey := testnet.Must(ecdh.X25519().NewPublicKey(testnet.Must(base64.StdEncoding.DecodeString(s.serverKey))))
	serverPEM := pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: testnet.Must(x509.MarshalPKIXPublicKey(serverKey))})
	server := s.start(s.command(released.binary, s.serverArgs("--peer", public, "--psk", s.write("psk", samplePSK))...))

	for format, keys := range map[string]struct{ private, public string }{
		"PEM":    {written, string(serverPEM)},
		"base64": {base64.StdEncoding.EncodeToString(private.Bytes()) + "\n", s.serverKey + "\n"},
	} {
		for name, save := range keyForms {
			serverKey := save(keys.public)
			if strings.Contains(serverKey, "\x00") { // no argument can hold it
				serverKey = keys.public
			}
			ping := []string{"ping", "--server", server.address(), "--server-key=" + serverKey,
				"--key", s.write("saved.key", save(keys.private)), "--psk", s.write("saved.psk", save(samplePSK))}
			if _, err := s.try(released, "", ping...); err != nil {
				s.Fatalf("%s, %s: the release itself fails: %v", format, name, err)
			}
			if got, err := s.try(next, "", "pubkey", "saved.key"); got != public+"\n" {
				breaks = append(breaks, fmt.Sprintf("%s, %s: pubkey prints %q: %v", format, name, got, err))
			} else if _, err := s.try(next, "", ping...); err != nil {
				breaks = append(breaks, fmt.Sprintf("%s, %s: ping fails: %v", format, name, err))
			}
		}
	}
	return breaks
}

// These files have every key of the first release, but for a client's proxy.
const (
	commonFile = `version = 1
psk = "../psk"  # café
admin = "./$ROLE-admin.sock"
connect_timeout = "1m"
link_timeout = "1m30s"
drain_timeout = "0s"
proxy_protocol_version = 1
log_level = "INFO"
log_format = "json"
`
	serverFile = commonFile + `listen = ["./link.sock"]
key = "../second.key"
old_key = "../server.key"
accept_proxy_protocol = ["192.0.2.0/24", "2001:db8::1"]

[[peer]]
name = "laptop"
key = "$CLIENT_KEY"
allow = [
  "*.internal:443",
  "$ALLOWED",
]
allow_listen = "$DIR/reverse.sock"
send_proxy_protocol = "$ALLOWED"
max_connections = 1_000
max_links = 0x10
max_listeners = "4"
`
	clientFile = commonFile + `server = "./link.sock"
server_key = ["$SERVER_KEY"]
key = "../client.key"
local = ["./allowed.sock:$ALLOWED", "./denied.sock:$DENIED"]
socks = "./socks.sock"
send_proxy_protocol = "$DENIED"
max_connections = 10
reverse = "$DIR/reverse.sock:$DENIED"
`
)

var configForms = formsWith(map[string]form{
	"Latin-1 comment": replacing("é", "\xe9"),
	"single quotes":   replacing(`"`, "'"),
	"curly quotes":    replacing(` "`, " “", `["`, "[“", `"`, "”"),
	"code fence":      between("```toml\n", "\n```\n"),
	"padded values":   replacing(`= "`, "= \" \u200b"),
	"inline peer": func(text string) string {
		top, peer, ok := strings.Cut(text, "[[peer]]\n")
		if !ok {
			return text
		}
		return top + "peer = [{" + replacing("[\n", "[", ",\n", ",", "\n", ", ")(strings.TrimSpace(peer)) + "}]\n"
	},
})

// configFileBreaks runs both ends from files in each form, in a folder other than
// the working one.
func configFileBreaks(s *site, released, next build) (breaks []string) {
	s.keygen("second.key")
	s.write("psk", samplePSK)
	s.check(os.Mkdir(filepath.Join(s.dir, "etc"), 0o700))
	echo := func(conn *net.TCPConn) { _, _ = io.Copy(conn, conn) }
	fill := replacing("$DIR", s.dir, "$CLIENT_KEY", s.clientKey, "$SERVER_KEY", s.serverKey,
		"$ALLOWED", s.serve(s.listen(), echo), "$DENIED", s.serve(s.listen(), echo))
	for name, save := range configForms {
		for role, text := range map[string]string{"server": serverFile, "client": clientFile} {
			s.write("etc/"+role+".toml", save(fill(strings.ReplaceAll(text, "$ROLE", role))))
		}
		const want = "allowed: PROXY; denied: ; reverse: PROXY"
		if got := s.runConfigFiles(released); got != want {
			s.Fatalf("%s: the release itself gives %s", name, got)
		}
		if got := s.runConfigFiles(next); got != want {
			breaks = append(breaks, fmt.Sprintf("%s: got %s, want %s", name, got, want))
		}
	}
	return breaks
}

// runConfigFiles returns the first word that comes back through each forward.
func (s *site) runConfigFiles(b build) string {
	for _, file := range []string{"etc/server.toml", "etc/client.toml"} {
		if _, err := s.try(b, "", "check", file); err != nil {
			return err.Error()
		}
	}
	server := s.start(s.command(b.binary, "server", "--config", "etc/server.toml"))
	defer server.stop()
	server.address()
	client := s.start(s.command(b.binary, "client", "--config", "etc/client.toml"))
	defer client.stop()
	word := func(socket string) string {
		client.awaitLog(`"msg":"forwarding"`, socket)
		answer, _ := visit("unix", filepath.Join(s.dir, socket), "hello") // a denial is an empty answer
		first, _, _ := strings.Cut(answer, " ")
		return first
	}
	return fmt.Sprintf("allowed: %s; denied: %s; reverse: %s", word("etc/allowed.sock"), word("etc/denied.sock"), word("reverse.sock"))
}
