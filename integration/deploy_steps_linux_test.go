package integration

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// A machine is a site whose commands see an /etc, a /run and a /usr/local/bin of
// its own, so that root can follow the manual there. It plays systemd's part itself,
// with the commands and the user that a unit names.
type machine struct {
	*site
	role    string
	service *process
}

func newMachine(t *testing.T, role string) *machine {
	if os.Getuid() != 0 {
		t.Skip("only root can become another user")
	}
	m := &machine{site: newSite(t), role: role}
	for _, name := range []string{"systemd-sysusers", "setpriv", "openssl"} {
		m.tool(name)
	}
	m.run("/bin/sh", "-ec", `umask 022
		mkdir -p etc/systemd/system run bin
		echo root:x:0:0::/:/bin/sh >etc/passwd
		echo root:x:0: >etc/group
		cp "$0" keyak-tunnel
		cp -R "$1" deploy`, binary, testnet.Must(filepath.Abs("../deploy")))
	if out, err := m.asRoot("true").CombinedOutput(); err != nil {
		t.Skipf("cannot make a mount namespace: %v: %s", err, out)
	}
	return m
}

// asRoot has the strictest umask that root is likely to have.
func (m *machine) asRoot(script string) *exec.Cmd {
	cmd := m.command("/bin/sh", "-ec", "mount -n --bind etc /etc; mount -n --bind run /run; mount -n --bind bin /usr/local/bin; umask 077\n"+script)
	cmd.Env = []string{"PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"}
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS}
	return cmd
}

// unit returns the values of a key in the service's unit.
func (m *machine) unit(key string) (values []string) {
	text := m.read("../deploy/keyak-tunnel-" + m.role + ".service")
	for _, match := range regexp.MustCompile(`(?m)^`+key+`=(.*)`).FindAllStringSubmatch(text, -1) {
		values = append(values, match[1])
	}
	return values
}

// asService leaves the command no path, so that it relies on no other package.
func (m *machine) asService(command string) *exec.Cmd {
	user := m.unit("User")[0]
	return m.asRoot("cd /; exec setpriv --init-groups --reuid " + user + " --regid " + user + " env PATH=/none " + command)
}

func (m *machine) restart() {
	m.Helper()
	if m.service != nil {
		m.service.signal(syscall.SIGTERM)
		m.service.wantExit(0)
	}
	m.output(m.asRoot("install -d -o " + m.unit("User")[0] + " /run/" + m.unit("RuntimeDirectory")[0]))
	m.service = m.start(m.asService(m.unit("ExecStart")[0] + " --log-format json"))
	m.await("the service to start", func() bool {
		select {
		case <-m.service.exited:
			m.Fatalf("the service did not start:\n%s", m.service.log())
		default:
		}
		return strings.Contains(m.service.log(), "control listening")
	})
}

func (m *machine) reload() {
	m.Helper()
	reloads := func() int { return strings.Count(m.service.log(), `"msg":"reloaded"`) }
	before := reloads()
	for _, command := range m.unit("ExecReload") {
		cmd := m.asService(command)
		cmd.Env = append(cmd.Env, "MAINPID="+strconv.Itoa(m.service.cmd.Process.Pid))
		m.output(cmd)
	}
	m.await("the reload", func() bool { return reloads() > before })
}

// follow runs the nth block of commands below a heading of the manual, and returns
// what they print. It calls edit where they open an editor.
func (m *machine) follow(page, heading string, n int, edit func(), oldNew ...string) (printed string) {
	m.Helper()
	_, section, _ := strings.Cut(m.read("../docs/"+page), "\n## "+heading+"\n")
	section, _, _ = strings.Cut(section, "\n## ")
	blocks := regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(section, -1)
	if len(blocks) <= n {
		m.Fatalf("%s has no block %d below %q", page, n, heading)
	}
	var cd string
	for line := range strings.Lines(strings.ReplaceAll(m.edited(page, blocks[n][1], oldNew...), "server", m.role)) {
		switch {
		case strings.HasPrefix(line, "cd "):
			cd = line
		case strings.HasPrefix(line, "editor "):
			edit()
		case strings.HasPrefix(line, "systemctl enable --now "):
			m.restart()
		case strings.HasPrefix(line, "systemctl reload "):
			m.reload()
		case strings.HasPrefix(line, "systemctl "):
			m.Fatalf("nothing here stands in for %s", line)
		default:
			printed += m.output(m.asRoot(cd + line))
		}
	}
	return printed
}

// configure edits the service's file in place, which keeps its owner.
func (m *machine) configure(oldNew ...string) {
	m.Helper()
	name := "etc/keyak-tunnel/" + m.role + ".toml"
	m.write(name, m.edited(name, m.read(filepath.Join(m.dir, name)), oldNew...))
}

// warnings returns what root's check prints beside its verdict.
func (m *machine) warnings() string {
	m.Helper()
	check := m.start(m.asRoot("cd /etc/keyak-tunnel; keyak-tunnel check " + m.role + ".toml"))
	check.wantExit(0)
	return check.log()
}

// installPackage does what a package would, and follows the steps that come next.
func (m *machine) installPackage(oldNew ...string) (publicKey string) {
	m.Helper()
	m.output(m.asRoot(`install keyak-tunnel /usr/local/bin; install -d /etc/keyak-tunnel; systemd-sysusers "$PWD/deploy/keyak-tunnel.sysusers"`))
	printed := m.follow("install.md", "Start a service", 0, func() { m.configure(oldNew...) }, "/usr/share/keyak-tunnel", m.dir+"/deploy/examples")
	return strings.Fields(printed)[0]
}

func (m *machine) installServer() (publicKey string) {
	m.Helper()
	return m.installPackage(`":7400"`, `"127.0.0.1:0"`, "#[[peer]]\n#name = \"laptop\"", "[[peer]]", `#key = "CLIENT_KEY"`, `key = "`+m.clientKey+`"`,
		`#allow = ["127.0.0.1:5432",`, `allow = ["127.0.0.1:5432",`, `#admin = "127.0.0.1:9400"`, `admin = "127.0.0.1:0"`)
}

func TestTheManualsStepsKeepAServerServiceWorking(t *testing.T) {
	m := newMachine(t, "server")
	// wantServing checks before and after a restart, which reads every file anew.
	wantServing := func(scheme, key string, flags ...string) {
		t.Helper()
		for range 2 {
			address := m.service.address()
			if !strings.HasPrefix(address, scheme) {
				t.Fatalf("the server listens on %s", address)
			}
			m.run(binary, append([]string{"ping", "--server", address, "--server-key", key, "--key", "client.key"}, flags...)...)
			m.restart()
		}
		if got := m.warnings(); got != "" {
			t.Errorf("check warns:\n%s", got)
		}
	}
	oldKey := m.installServer()
	wantServing("", oldKey)

	newKey := strings.TrimSpace(m.follow("tunnel.md", "Change a server's key without a gap", 0, nil))
	m.configure(`key = "server.key"`, "key = 'new.key'\nold_key = 'server.key'")
	m.reload()
	wantServing("", newKey)
	wantServing("", oldKey)

	m.follow("tunnel.md", "Add a pre-shared key", 0, nil)
	m.configure("old_key = 'server.key'", "psk = 'tunnel.psk'")
	m.reload()
	wantServing("", newKey, "--psk", "etc/keyak-tunnel/tunnel.psk")

	renew := func() {
		m.certificate()
		m.output(m.asRoot("d=/etc/letsencrypt/live/tunnel.example.com; mkdir -p $d; cp cert.pem $d/fullchain.pem; cp key.pem $d/privkey.pem"))
		m.follow("install.md", "Give the service a certificate", 0, nil)
	}
	renew()
	m.configure(`listen = "127.0.0.1:0"`, "listen = 'wss://127.0.0.1:0/'\ntls_cert = 'fullchain.pem'\ntls_key = 'privkey.pem'")
	m.restart()
	renew()
	wantServing("wss://", newKey, "--psk", "etc/keyak-tunnel/tunnel.psk", "--tls-ca", "cert.pem")

	// A process that forbids cores does not own its folder in /proc.
	m.wantText(m.run(m.tool("curl"), "-s", m.service.awaitLog("admin listening").Address+"/metrics"), "\nprocess_open_fds ")
}

func TestTheManualsStepsKeepAClientServiceWorking(t *testing.T) {
	m := newMachine(t, "client")
	m.certificate()
	m.write("tunnel.psk", m.run("openssl", "rand", "-base64", "32"))
	m.installPackage("SERVER_KEY", m.serverKey, "example.com:7400", "/run/none", `#socks = ["1080"]`, `socks = "127.0.0.1:0"`)
	newKey := strings.TrimSpace(m.follow("tunnel.md", "Change a server's key without a gap", 0, nil))
	m.follow("tunnel.md", "Add a pre-shared key", 1, nil)
	m.follow("install.md", "Give the service a file", 0, nil, "FILE", "cert.pem")

	server := m.start(m.command(binary, "server", "--log-format", "json", "--listen", "wss://127.0.0.1:0/", "--tls-cert", "cert.pem", "--tls-key", "key.pem",
		"--key", "server.key", "--psk", "tunnel.psk", "--peer", newKey))
	m.configure("/run/none", server.address(), `key = "client.key"`, "key = 'new.key'\npsk = 'tunnel.psk'\ntls_ca = 'cert.pem'")
	m.reload()
	m.service.awaitLog("link up")
	m.restart()
	m.service.awaitLog("link up")
	if got := m.warnings(); got != "" {
		t.Errorf("check warns:\n%s", got)
	}
}

func TestTheManualsStepsStartAServiceWithoutAPackage(t *testing.T) {
	m := newMachine(t, "server")
	m.write("server.toml", m.edited("the example", m.read("../deploy/examples/server.toml"), `":7400"`, `"127.0.0.1:0"`))
	m.follow("tunnel.md", "Run it under systemd", 0, nil)
	m.wantText(m.service.log(), m.serverKey)
}

func TestRootsCheckAgreesWithTheServiceOnWhatItCanRead(t *testing.T) {
	m := newMachine(t, "server")
	m.installServer()
	m.certificate()
	m.writeCertificates()
	m.configure(`key = "server.key"`, "key = 'server.key'\nold_key = 'old.key'\npsk = 'keys/psk'\ntls_cert = 'cert.pem'\ntls_key = 'key.pem'\n"+
		"cert = 'server.pem'\ncert_key = 'server-key.pem'\nca = 'ca.pem'")
	const mend = `cp *.pem /etc/keyak-tunnel; cd /etc/keyak-tunnel; rm -rf old.key keys; mkdir keys
		keyak-tunnel keygen old.key; openssl rand -base64 32 >keys/psk; chown -R keyak-tunnel *; chmod 600 server.* *.pem
		`
	for mistake, want := range map[string]string{
		"true":                      "",
		"chown root server.toml":    "server.toml: run: chown keyak-tunnel",
		"chown root server.key":     "server.key: run: chown keyak-tunnel",
		"chown root old.key":        "old.key: run: chown keyak-tunnel",
		"chown root keys/psk":       "psk: run: chown keyak-tunnel",
		"chown root cert.pem":       "cert.pem: run: chown keyak-tunnel",
		"chmod 200 key.pem":         "key.pem: run: chown keyak-tunnel",
		"chown root server.pem":     "server.pem: run: chown keyak-tunnel",
		"chown root server-key.pem": "server-key.pem: run: chown keyak-tunnel",
		"chown root ca.pem":         "ca.pem: run: chown keyak-tunnel",
		"chown root keys":           "psk: its user may not enter a folder",
		"chown root:keyak-tunnel old.key; chmod 640 old.key":                      "",
		"mkdir /run/private; mv old.key /run/private; ln -s /run/private/old.key": "old.key: its user may not enter a folder",
		`mv old.key "$OLDPWD"; ln -s "$OLDPWD/old.key"`:                           "old.key: its unit hides /tmp",
	} {
		if strings.Contains(want, "/tmp") && !strings.HasPrefix(m.dir, "/tmp/") {
			continue
		}
		m.output(m.asRoot(mend + mistake))
		if got := m.warnings(); !strings.Contains(got, want) || strings.Contains(got, "the service cannot read") != (want != "") {
			t.Errorf("after %s, check warns:\n%s", mistake, got)
		}
		if want != "" { // the site's own mode stands in for the unit's hiding of /tmp
			service := m.start(m.asService(m.unit("ExecStart")[0]))
			service.wantExit(2)
			m.wantText(service.log(), "permission denied; let the user keyak-tunnel read the file")
		} else {
			m.restart()
		}
	}
}

func TestRootsAdviceOnASecretsModeLeavesItReadableByTheService(t *testing.T) {
	m := newMachine(t, "server")
	m.installServer()
	const inFolder = "cd /etc/keyak-tunnel; "
	for _, mistake := range []string{"chown root: server.key; chmod 644 server.key", "chown root: server.key; chmod 640 server.key"} {
		m.output(m.asRoot(inFolder + mistake))
		advice := regexp.MustCompile(`other users can read .* run: (.*)`).FindStringSubmatch(m.warnings())
		if advice == nil {
			t.Fatalf("after %s, check gives no advice", mistake)
		}
		m.output(m.asRoot(inFolder + advice[1]))
		m.restart()
	}
	m.output(m.asRoot(inFolder + "chown root:keyak-tunnel server.key; chmod 640 server.key"))
	if got := m.warnings(); got != "" {
		t.Errorf("for a key that the service's group can read, check warns:\n%s", got)
	}
}
