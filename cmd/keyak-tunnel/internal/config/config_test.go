package config

import (
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"reflect"
	"runtime"
	"strings"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/pelletier/go-toml/v2"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
)

// The key pairs of RFC 7748, section 6.1.
const (
	alicePrivate = "dwdtCnMYpX08FsFyUbJmRd9ML4frwJkqsXf7pR25LCo="
	alicePublic  = "hSDwCYkwp1R0i33ctD73Wg2/Og0mOBr066SpjqqbTmo="
	bobPrivate   = "XasIfmJKikt54X+Lg4AO5m87sSkmGLb9HC+LJ/+I4Os="
	bobPublic    = "3p7bfXt9wbTTW2HC7OQ1Nz+DQ8hbeGdNrfx+FG+IK08="
	psk          = "Sl2dW6TOLeFyjjv0gDUPJeB+IclH0Z4zdvCbPB4WF0I="

	head = "listen = \"0.0.0.0:7400\"\nkey = \"alice.key\"\n"
	peer = "[[peer]]\nkey = \"" + bobPublic + "\"\n"

	serverFile = head + `psk = "psk"  # café
link_timeout = "1m"

` + peer + `name = "laptop"
allow = [
  "127.0.0.1:5432",
  "*.internal:443",
]
allow_listen = "127.0.0.1:8080"
max_connections = 1_000
`
	clientHead = "server = \"example.test:7400\"\nkey = \"alice.key\"\nserver_key = \"" + bobPublic + "\"\n"
	clientFile = "version = 1\n" + clientHead + `local = ["./db.sock:db:5432"]
reverse = ["8080:./web.sock"]
socks = ["1080"]
`
)

// save writes a config file beside the key files that the samples name.
func save(t testing.TB, text string) string {
	dir := t.TempDir()
	for name, content := range map[string]string{"alice.key": alicePrivate, "short.key": alicePrivate[:30], "alice.pub": alicePublic, "psk": psk, "t.toml": text} {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return filepath.Join(dir, "t.toml")
}

func loadServer(t *testing.T, src Source) *Server {
	t.Helper()
	s, err := LoadServer(src)
	if err != nil {
		t.Fatal(err)
	}
	return s
}

func TestServerFile(t *testing.T) {
	s := loadServer(t, Source{File: save(t, serverFile)})
	if s.Key.Public().String() != alicePublic || len(s.PSK) != 32 || s.Listen[0].String() != "0.0.0.0:7400" ||
		s.LinkTimeout != time.Minute || s.DrainTimeout != 30*time.Second || len(s.Peers) != 1 || len(s.otherWarnings()) > 0 {
		t.Errorf("got %+v", s)
	}
	for key, p := range s.Peers {
		web := endpoint.Addr{Host: "a.internal", Port: 443}
		if key.String() != bobPublic || p.Name != "laptop" || p.MaxConnections != 1000 || p.MaxLinks != 256 ||
			!p.Allow.AllowTarget(web, web.IP()) || len(p.AllowListen) != 1 {
			t.Errorf("got %+v", p)
		}
	}
}

func TestSocketPathsAreRelativeToTheFile(t *testing.T) {
	t.Chdir(filepath.Dir(filepath.Dir(save(t, clientFile))))
	_, c, err := Load("001/t.toml")
	if want := "[{local ./001/db.sock db:5432} {reverse localhost:8080 ./001/web.sock} {socks localhost:1080 :0}]"; err != nil || fmt.Sprint(c.Forwards) != want {
		t.Errorf("got %v, %v; want %s", c, err, want)
	}
}

func utf16File(text string, order binary.AppendByteOrder) string {
	var file []byte
	for _, unit := range utf16.Encode([]rune("\ufeff" + text)) {
		file = order.AppendUint16(file, unit)
	}
	return string(file)
}

func TestFilesLoadHoweverTheyWereSaved(t *testing.T) {
	want := loadServer(t, Source{File: save(t, serverFile)})
	crlf := strings.ReplaceAll(serverFile, "\n", "\r\n")
	for name, text := range map[string]string{
		"BOM and CRLF":    "\ufeff" + crlf,
		"UTF-16LE":        utf16File(crlf, binary.LittleEndian),
		"UTF-16BE":        utf16File(serverFile, binary.BigEndian),
		"Latin-1 comment": strings.ReplaceAll(serverFile, "é", "\xe9"),
		"quoted number":   strings.ReplaceAll(serverFile, "1_000", `"1000"`),
		"indented":        strings.ReplaceAll(serverFile, "\n", " \n\t"),
		"no-break spaces": strings.ReplaceAll(serverFile, " ", "\u00a0"),
		"curly quotes":    strings.NewReplacer(` "`, " “", `"`, "”").Replace(serverFile),
		"code fence":      "```toml\n" + serverFile + "```\n",
		"padded values":   strings.ReplaceAll(serverFile, `= "`, "= \" \u200b"),
		"inline peer": head + "psk = 'psk'\nlink_timeout = '60s'\npeer = [{name = 'laptop', key = '" + bobPublic +
			"', allow = ['127.0.0.1:5432', '*.internal:443'], allow_listen = ['localhost:8080'], max_connections = 0x3e8}]",
	} {
		if got, err := LoadServer(Source{File: save(t, text)}); err != nil || !reflect.DeepEqual(got.Peers, want.Peers) ||
			!reflect.DeepEqual(got.Listen, want.Listen) || got.LinkTimeout != want.LinkTimeout {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

var badFiles = []struct{ text, want string }{
	{"", `t.toml: it needs either "listen"`},
	{alicePrivate, "t.toml: this is a key file"},
	{head + "admin = \n", "t.toml:3: not valid TOML"},
	{head + `key = "again"`, "t.toml:3: not valid TOML"},
	{head + `"key" = "again"`, "t.toml:3: not valid TOML: this key is already defined"},
	{head + peer + "name = 'a'\nname = 'b'", "t.toml:6: not valid TOML: this key is already defined"},
	{head + "peer = [{name = 'a', name = 'b'}]", "t.toml:3: not valid TOML: this key is already defined"},
	{head + "peer = []\npeer = []", "t.toml:4: not valid TOML: this key is already defined"},
	{head + "peer = []\n" + peer, "t.toml:4: not valid TOML: this key is already defined"},
	{head + peer + "max_links = 99999999999999999999", "want a whole number"},
	{head + "[[peer]]\nkey = 'CLIENT_KEY'", "t.toml:4: key: invalid public key: this is a placeholder"},
	{strings.Replace(clientHead, bobPublic, "${SERVER_KEY}", 1), "t.toml:3: server_key: invalid public key: this is a placeholder"},
	{head + `key = "again"`, "begin each peer with a [[peer]] line"},
	{head + peer + "name = laptop", "put text in quotes"},
	{head + "log_level = info", "put text in quotes"},
	{head + "log_format = text # or json", "put text in quotes"},
	{head + peer + "name = frontend", "put text in quotes"},
	{head + peer + "name = nancy", "put text in quotes"},
	{head + "admin = 127.0.0.1:9400", "put text in quotes"},
	{head + "admin = [::1]:9400", "put text in quotes"},
	{head + "link_timeout = 30s", "put text in quotes"},
	{head + "accept_proxy_protocol = 10.0.0.1", "put text in quotes"},
	{head + "accept_proxy_protocol = [\n'::1',\n10.0.0.1,\n]", "put text in quotes"},
	{head + "[[peer]]\nkey = " + bobPublic, "put text in quotes"},
	{head + "socket_mode = 0660", "put text in quotes"},
	{head + "socket_mode = 660", `want text in quotes, such as "0600"`},
	{head + "socket_mode = '4755'", "want octal permissions"},
	{head + "socket_mode = 'rw'", "want octal permissions"},
	{"listen = ':1'\nkey = '~/a.key'", "~ is not expanded"},
	{"listen = ':1'\nkey = 'alice.pub'", "alice.pub: by its name this is a public key"},
	{head + `psk = "C:\keys\psk"`, "single quotes"},
	{head + "a = " + strings.Repeat("[", 1e6), "t.toml:3: not valid TOML"},
	{head + "version = 2\nnovelty = 1", "t.toml:3: version: this keyak-tunnel reads only version = 1"},
	{head + `psk = "C:\temp\new"`, "single quotes"},
	{head + peer + "name = \"\x83\\\x83t\x83g\"", "t.toml:5: this is not UTF-8 text"}, // Shift JIS
	{head + peer + "name = \"\x95\\\"", "t.toml:5: this is not UTF-8 text"},
	{head + peer + "name = x # caf\xe9", "t.toml:5: not valid TOML"},
	{head + peer + "name = 'caf\xe9'", "t.toml:5: name: this is not UTF-8 text"},
	{head + peer + `name = "a\u001b[2J"`, "want printable text"},
	{head + "colour = 1", "t.toml:3: colour: unknown key; the keys here are key, psk, listen"},
	{head + "Link-Timeout = '1s'", `t.toml:3: Link-Timeout: unknown key; did you mean "link_timeout"?`},
	{head + "log.level = 'info'", "t.toml:3: log.level: unknown key"},
	{head + "allow = ['db:1']", "t.toml:3: allow: this key belongs to a peer"},
	{head + peer + "admin = ':1'", "t.toml:5: admin: a peer has no such key; move it above"},
	{head + "[peer]\nname = 'a'", "t.toml:3: peer: unknown section"},
	{head + "[[peers]]", "t.toml:3: peers: unknown section"},
	{head + "peer = '" + bobPublic + "'", "t.toml:3: peer: write each peer as a [[peer]] section"},
	{head + "link_timeout = 30", `t.toml:3: link_timeout: want text in quotes, such as "30s"`},
	{head + "link_timeout = '30'", "with its unit"},
	{head + "link_timeout = '0s'", "from 1s to 1h"},
	{head + "log_level = 'loud'", "want debug, info, warn or error"},
	{head + "admin = [':1']", "t.toml:3: admin: want one value"},
	{head + "admin = '::1:8888'", "in brackets"},
	{head + peer + "max_links = 0", "t.toml:5: max_links: \"0\": want a whole number from 1"},
	{head + peer + "max_links = 1.5", "want a whole number"},
	{head + peer + "allow = [\n'db:1',\n'10.1.1.1/8:22']", `t.toml:7: allow: "10.1.1.1/8:22": 10.1.1.1/8 has host bits set`},
	{head + peer + "allow = [['db:1']]", "t.toml:5: allow: want text"},
	{head + peer + peer, "t.toml:6: key: peer1 has the same key"},
	{head + peer + "name = 'a'\n[[peer]]\nname = 'a'", `t.toml:6: peer: an earlier peer is also named "a"`},
	{head + "[[peer]]\nname = 'a'", `t.toml:3: peer: "key" is missing`},
	{"listen = ':1'", `t.toml: "key" is missing`},
	{"listen = []\nkey = 'alice.key'", `"listen" is missing`},
	{"listen = ':1'\nkey = 'none.key'", "none.key"},
	{"listen = ':1'\nkey = 'short.key'", "short.key: invalid private key: it is too short"},
	{"listen = ':1'\nkey = '" + alicePrivate + "'", "t.toml:2: key: want the path of a file, not the key itself"},
	{head + "psk = '" + psk + "'", "not the key itself"},
	{head + "[[peer]]\nkey = '" + alicePrivate + "'", "t.toml:4: key: this is the content of this end's private key file"},
	{head + "psk = 'psk'\n[[peer]]\nkey = '" + psk + "'", "this is the pre-shared key"},
	{head + "[[peer]]\nkey = '''-----BEGIN PRIVATE KEY-----\n" + bobPrivate + "\n-----END PRIVATE KEY-----'''", "this is a private key"},
	{head + "[[peer]]\nkey = '" + bobPrivate[:40] + "'", "too short"},
	{head + "[[peer]]\nkey = 'alice.key'", "not a file's name"},
	{head + peer + "allow = '" + bobPrivate + "'", "this is a key, which does not belong here"},
	{head + alicePrivate, "t.toml:3: not valid TOML"},
	{head + alicePrivate + "1", "t.toml:3: unknown key"},
	{clientHead + "proxy = 'ftp://u:hunter2@h'", "t.toml:4: proxy: want http://"},
	{clientHead + "proxy = 'http://u:hunter2@h", "t.toml:4: not valid TOML"},
	{clientHead + "local = '80:h:80'\nsocks = '80'", "t.toml:5: socks: another forward listens on localhost:80"},
	{strings.Replace(clientHead, bobPublic, alicePrivate, 1), "t.toml:3: server_key: this is the content of this end's private key file"},
}

func TestBadFilesNameLineAndCauseAndNoSecret(t *testing.T) {
	for _, tt := range badFiles {
		_, _, err := Load(save(t, tt.text))
		if err == nil || !strings.Contains(err.Error(), tt.want) {
			t.Errorf("%.200q: got %v, want %q", tt.text, err, tt.want)
			continue
		}
		for _, secret := range []string{alicePrivate[:12], bobPrivate[:12], psk[:12], "hunter2"} {
			if strings.Contains(err.Error(), secret) {
				t.Errorf("the error shows a secret: %v", err)
			}
		}
	}
}

func TestFlagsReplaceKeysOfTheFile(t *testing.T) {
	file := save(t, serverFile)
	s := loadServer(t, Source{File: file, Flags: map[string][]string{"listen": {":1", ":2"}, "link-timeout": {"5s"}}})
	if fmt.Sprint(s.Listen, s.LinkTimeout, len(s.Peers)) != "[*:1 *:2] 5s 1" {
		t.Errorf("got %+v", s)
	}
	if _, err := LoadClient(Source{File: file}); err == nil || !strings.Contains(err.Error(), "this is a server's file") {
		t.Errorf("a server's file for a client: got %v", err)
	}
}

func TestPeersFromFlagsShareTheRules(t *testing.T) {
	t.Chdir(filepath.Dir(save(t, "")))
	s := loadServer(t, Source{Flags: map[string][]string{
		"listen": {":1"}, "key": {"alice.key"}, "peer": {bobPublic, psk}, "allow": {"a:1", "b:2"}, "max-links": {"3"},
	}})
	for _, p := range s.Peers {
		if len(s.Peers) != 2 || len(p.Allow) != 2 || p.MaxLinks != 3 {
			t.Errorf("got %+v among %d peers", p, len(s.Peers))
		}
	}
}

func TestSecretsThatOthersCanReadDrawAWarning(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("modes mean nothing here")
	}
	file := save(t, serverFile)
	for name, mode := range map[string]os.FileMode{"alice.key": 0o604, "psk": 0o640} {
		if err := os.Chmod(filepath.Join(filepath.Dir(file), name), mode); err != nil {
			t.Fatal(err)
		}
	}
	if w := loadServer(t, Source{File: file}).otherWarnings(); len(w) != 2 || !strings.Contains(w[0], "chmod 600") {
		t.Errorf("got %q", w)
	}
}

func TestOwnPublicKeyDrawsAWarning(t *testing.T) {
	_, c, err := Load(save(t, strings.Replace(clientHead, bobPublic, alicePublic, 1)))
	if err != nil || len(c.otherWarnings()) != 1 || !strings.Contains(c.otherWarnings()[0], "t.toml:3: server_key: this is this end's own public key") {
		t.Errorf("got %+v, %v", c, err)
	}
}

func TestManualListsEveryKey(t *testing.T) {
	manual, err := os.ReadFile("../../../../docs/tunnel-reference.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, o := range append(ServerOptions(), ClientOptions()...) {
		row := "| `" + o.Key + "` |"
		if o.Default != "" {
			row += " `" + o.Default + "` |"
		}
		if !strings.Contains(string(manual), row) {
			t.Errorf("docs/tunnel-reference.md has no row %q", row)
		}
	}
}

func FuzzFile(f *testing.F) {
	f.Add(serverFile)
	f.Add(clientFile)
	for _, tt := range badFiles {
		f.Add(tt.text[:min(len(tt.text), 300)])
	}
	path := save(f, "")
	valid := func(text string) error { return toml.Unmarshal([]byte(text), new(map[string]any)) }
	f.Fuzz(func(t *testing.T, text string) {
		d, err := parseDocument(path, []byte(text))
		if err == nil {
			// The fuzzer must not choose which files are opened.
			for _, key := range []string{"key", "psk", "old_key"} {
				for i := 0; d.top.find(key) != nil && i < len(d.top.find(key).values); i++ {
					d.top.find(key).values[i].text = "alice.key"
				}
			}
			if d.role() == clientRole {
				_, err = d.client()
			} else {
				_, err = d.server()
			}
		}
		if err == nil {
			// The library's decoder is the judge of what TOML is.
			decoded, _ := decode([]byte(text))
			if valid(decoded) != nil && valid(unpaste(decoded)) != nil {
				t.Errorf("this loads, but is not TOML: %v", valid(decoded))
			}
			return
		}
		for line := range strings.SplitSeq(err.Error(), "\n") {
			if !strings.HasPrefix(line, path) || strings.ContainsAny(line, "\x1b\r") {
				t.Errorf("the error is not one clean line that names the file: %q", line)
			}
		}
	})
}
