//go:build unix

package integration

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
)

// A recipe is a section of docs/recipes.md, and a site to follow it in.
type recipe struct {
	*site
	text string
}

func newRecipe(t *testing.T, heading string) recipe {
	s := newSite(t)
	_, text, found := strings.Cut(s.read("../docs/recipes.md"), "\n## "+heading+"\n")
	if !found {
		t.Fatalf("there is no recipe %q", heading)
	}
	text, _, _ = strings.Cut(text, "\n## ")
	return recipe{s, strings.NewReplacer("SERVER_KEY", s.serverKey, "CLIENT_KEY", s.clientKey).Replace(text)}
}

// find returns the first group of pattern, with each old text replaced by a new one.
func (r recipe) find(pattern string, oldNew ...string) string {
	r.Helper()
	match := regexp.MustCompile(pattern).FindStringSubmatch(r.text)
	if match == nil {
		r.Fatalf("nothing in the recipe matches %s", pattern)
	}
	return r.edited("the recipe", match[1], oldNew...)
}

// file returns the block whose first line is a comment with name.
func (r recipe) file(name string, oldNew ...string) string {
	r.Helper()
	return r.find(`(?s)\n(# `+regexp.QuoteMeta(name)+".*?)```", oldNew...)
}

// typed returns the command that begins with start, for a shell that finds keyak-tunnel.
func (r recipe) typed(start string, oldNew ...string) *exec.Cmd {
	r.Helper()
	cmd := r.command("/bin/sh", "-c", "exec "+r.find(`\w\$ (`+start+".*)", oldNew...))
	cmd.Env = append(cmd.Env, "PATH="+filepath.Dir(binary)+":"+os.Getenv("PATH"))
	return cmd
}

// launch runs a server or a client from its file.
func (r recipe) launch(role string, oldNew ...string) *process {
	r.Helper()
	file := r.write(role+".toml", r.file(role+".toml", oldNew...))
	return r.start(r.command(binary, role, "--config", file, "--log-format", "json"))
}

// unprivileged is the user of the container's image.
const unprivileged = 65532

// postgres starts a database, and returns its socket.
func (s *site) postgres() string {
	initdb := "initdb"
	if debian, _ := filepath.Glob("/usr/lib/postgresql/*/bin/initdb"); len(debian) > 0 {
		initdb = debian[0]
	}
	bin, dir := filepath.Dir(s.tool(initdb)), filepath.Join(s.dir, "db")
	s.check(os.Mkdir(dir, 0o700))
	setUp := s.command(bin+"/initdb", "--no-sync", "--auth=trust", "--username=postgres", dir)
	serve := s.command(bin+"/postgres", "-F", "-D", dir, "-k", dir, "-h", "")
	serve.Cancel = func() error { return serve.Process.Signal(syscall.SIGINT) } // it then frees its shared memory
	serve.WaitDelay = patience
	if os.Getuid() == 0 {
		const nobody = 65534 // initdb wants a user with a name
		s.check(os.Chmod(s.dir, 0o711))
		s.check(os.Chown(dir, nobody, nobody))
		setUp.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
		serve.SysProcAttr = setUp.SysProcAttr
	}
	s.output(setUp)
	running := s.start(serve)
	s.await("PostgreSQL", func() bool { return strings.Contains(running.log(), "ready to accept connections") })
	return dir + "/.s.PGSQL.5432"
}

func TestRecipeForADatabase(t *testing.T) {
	r := newRecipe(t, "A database behind a bastion")
	r.tool("psql")
	db := r.postgres()
	server := r.launch("server", ":7400", "127.0.0.1:0", "db.internal:5432", db)
	client := r.launch("client", "bastion.example.com:7400", server.address(), "15432:db.internal:5432", "0:"+db)
	_, port, _ := net.SplitHostPort(client.forwardAddr())
	if got := r.output(r.typed("psql", "15432", port)); !strings.Contains(got, " 42\n") {
		t.Errorf("psql printed %q", got)
	}
}

func TestRecipeForAHomeService(t *testing.T) {
	r := newRecipe(t, "A home service on a public port")
	r.tool("curl")
	server := r.launch("server", ":7400", "127.0.0.1:0", "*:8080", "127.0.0.1:0")
	client := r.launch("client", "host.example.com:7400", server.address(), "*:8080", "127.0.0.1:0", "127.0.0.1:3000", r.web([]byte("from home")))
	if got := r.output(r.typed("curl", "host.example.com:8080", client.forwardAddr())); got != "from home" {
		t.Errorf("curl printed %q", got)
	}
}

func TestRecipeForACompanyProxyAndNginx(t *testing.T) {
	r := newRecipe(t, "Through a company proxy and nginx")
	r.tool("curl")
	r.certificate()
	web := r.web([]byte("from behind nginx"))
	server := r.launch("server", "127.0.0.1:7480", "127.0.0.1:0", "127.0.0.1:8000", web, "\n[[peer]]", "control = 'control'\n[[peer]]")
	front := r.nginx(server.address()).addr
	proxy := r.tinyproxy("wss://" + front + "/").addr
	client := r.launch("client", "tunnel.example.com", front, "proxy.corp:3128", proxy,
		"18000:127.0.0.1:8000", "0:"+web, "local =", "tls_ca = 'cert.pem'\nlocal =")
	r.wantText(r.output(r.typed("keyak-tunnel ping")), "accepts this key")
	r.wantText(r.output(r.typed("curl", "127.0.0.1:18000", client.forwardAddr())), "from behind nginx")
	r.wantText(r.run(binary, "status", "--json", "--config", "server.toml"), `"address":"127.0.0.1:0","carrier":"ws"`)
}

// No engine is needed for this much: the image's files, its user, and its arguments.
func TestRecipeForAContainer(t *testing.T) {
	if os.Getuid() != 0 {
		t.Skip("only root can change a process's root folder")
	}
	r := newRecipe(t, "In a container")
	r.edited("the Dockerfile", r.read("../deploy/Dockerfile"), "CGO_ENABLED=0", "", "USER 65532:65532", "",
		"--chown=65532:65532 /control /run/keyak-tunnel", "", `ENTRYPOINT ["/keyak-tunnel"]`, "")
	const mount = "image/etc/keyak-tunnel/"
	root := filepath.Join(r.dir, "image")
	r.check(os.MkdirAll(filepath.Join(r.dir, mount), 0o755))
	r.check(os.MkdirAll(root+"/run/keyak-tunnel", 0o755))
	r.check(os.Chown(root+"/run/keyak-tunnel", unprivileged, unprivileged))
	build := exec.Command("go", "build", "-trimpath", "-buildvcs=false", "-ldflags=-s", "-o", root, "../cmd/keyak-tunnel")
	build.Env = append(os.Environ(), "CGO_ENABLED=0")
	r.output(build)
	inContainer := func(args string) *exec.Cmd {
		cmd := r.command("/keyak-tunnel", strings.Fields(args)...)
		cmd.Dir, cmd.Env = "/", []string{}
		cmd.SysProcAttr = &syscall.SysProcAttr{Chroot: root, Credential: &syscall.Credential{Uid: unprivileged, Gid: unprivileged}}
		return cmd
	}
	save := func(text string) { // as an editor does
		draft := r.write(mount+"draft", text)
		r.check(os.Chmod(draft, 0o644))
		r.check(os.Rename(draft, filepath.Join(r.dir, mount, "server.toml")))
	}

	target := r.listen()
	settings := r.file("server.toml", ":7400", "127.0.0.1:0", "db:5432", target.Addr().String())
	save(settings)
	r.check(os.Chown(r.write(mount+"server.key", r.read(r.dir+"/server.key")), unprivileged, 0))
	server := r.start(inContainer(r.find(`docker run .* keyak-tunnel (.*)`) + " --log-format json"))
	visitor, served := r.connect(r.client(server.address(), "-L", "0:"+target.Addr().String()).forwardAddr(), target)
	if got := r.output(inContainer(r.find(`docker exec tunnel /keyak-tunnel (.*)`))); !strings.Contains(got, target.Addr().String()) {
		t.Errorf("status does not show the connection:\n%s", got)
	}

	withoutPeer, _, _ := strings.Cut(settings, "[[peer]]")
	save(withoutPeer)
	r.wantReset(visitor, served)
	server.signal(syscall.SIGTERM)
	server.wantExit(0)
}
