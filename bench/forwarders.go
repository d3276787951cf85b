package main

import (
	"cmp"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/keyaknet/keyaknet/internal/testkit/testcert"
)

const sshName = "ssh -L, aes128-gcm"

// buildTunnel returns the path of a keyak-tunnel that lasts as long as e. pgo is a
// profile to guide the compiler, if it is not empty.
func buildTunnel(e *env, pgo string) (string, error) {
	lab, err := newLab(e)
	if err != nil {
		return "", err
	}
	binary := filepath.Join(lab.dir, "keyak-tunnel")
	if out, err := exec.Command("go", "build", "-trimpath", "-pgo", cmp.Or(pgo, "off"), "-o", binary, "github.com/keyaknet/keyaknet/cmd/keyak-tunnel").CombinedOutput(); err != nil {
		return "", fmt.Errorf("building keyak-tunnel, which needs a checkout as the working directory: %w\n%s", err, out)
	}
	return binary, nil
}

// keyakTunnel runs both ends with their defaults, apart from the client's flags.
func keyakTunnel(clientFlags ...string) forwarder {
	return func(r *route) error { return startKeyak(r, r.middle, r.middle, nil, clientFlags) }
}

// keyakOverWebSocket has no web proxy between its ends. scheme is ws or wss.
func keyakOverWebSocket(scheme string) forwarder {
	return func(r *route) error {
		host, _ := hostAndPort(r.middle)
		cert := testcert.New(host)
		if err := r.write("cert.pem", string(cert.PEM)+string(cert.KeyPEM)); err != nil {
			return err
		}
		link := scheme + "://" + r.middle + "/"
		return startKeyak(r, link, link, []string{"--tls-cert", "cert.pem", "--tls-key", "cert.pem"}, []string{"--tls-ca", "cert.pem"})
	}
}

// startKeyak has the server listen on one address or URL, and the client dial another.
func startKeyak(r *route, listen, dial string, serverFlags, clientFlags []string) error {
	binary, err := r.tunnel()
	if err != nil {
		return err
	}
	clientKey, clientErr := r.output(binary, "keygen", "client.key")
	serverKey, serverErr := r.output(binary, "keygen", "server.key")
	if err := errors.Join(clientErr, serverErr); err != nil {
		return err
	}
	args := []string{"server", "--listen", listen, "--key", "server.key", "--peer", clientKey, "--allow", r.target}
	addr := listen
	if u, err := url.Parse(listen); err == nil {
		addr = u.Host
	}
	if err := r.serve(r.server, addr, binary, append(args, serverFlags...)...); err != nil {
		return err
	}
	args = []string{"client", "--server", dial, "--server-key", serverKey, "--key", "client.key", "-L", r.entry + ":" + r.target}
	return r.serve(r.client, r.entry, binary, append(args, clientFlags...)...)
}

func startSSH(r *route) error {
	for _, name := range []string{"host", "user"} {
		if _, err := r.output("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", name); err != nil {
			return err
		}
	}
	hostKey, err := os.ReadFile(filepath.Join(r.dir, "host.pub"))
	if err != nil {
		return err
	}
	if err := r.write("known_hosts", "bench "+string(hostKey)); err != nil {
		return err
	}
	if os.Geteuid() == 0 {
		_ = os.MkdirAll("/run/sshd", 0o755) // as root, sshd insists on it; it reports a failure itself
	}
	if err := r.serve(r.server, r.middle, "sshd", "-D", "-e", "-f", os.DevNull, "-h", filepath.Join(r.dir, "host"),
		"-oListenAddress="+r.middle, "-oAuthorizedKeysFile="+filepath.Join(r.dir, "user.pub"), "-oPermitOpen="+r.target,
		"-oStrictModes=no", "-oPidFile=none", "-oPasswordAuthentication=no", "-oKbdInteractiveAuthentication=no"); err != nil {
		return err
	}
	host, port := hostAndPort(r.middle)
	return r.serve(r.client, r.entry, "ssh", "-N", "-F", os.DevNull, "-i", "user", "-c", "aes128-gcm@openssh.com", "-oBatchMode=yes", "-oIdentitiesOnly=yes",
		"-oHostKeyAlias=bench", "-oUserKnownHostsFile=known_hosts", "-L", r.entry+":"+r.target, "-p", port, host)
}

// startStunnel goes through a shell, since stunnel does not raise its own limit on
// descriptors as Go programs do.
func startStunnel(r *route) error {
	if _, err := exec.LookPath("stunnel"); err != nil {
		return unavailable("stunnel is not installed")
	}
	cert, err := selfSigned()
	if err != nil {
		return err
	}
	key, err := x509.MarshalPKCS8PrivateKey(cert.PrivateKey)
	if err != nil {
		return err
	}
	both := string(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert.Certificate[0]})) +
		string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}))
	if err := r.write("cert.pem", both); err != nil {
		return err
	}
	for _, end := range []struct {
		at                      site
		client, accept, connect string
	}{{r.server, "no", r.middle, r.target}, {r.client, "yes", r.entry, r.middle}} {
		name := "client-" + end.client + ".conf"
		if err := r.write(name, strings.Join([]string{
			"foreground = yes", "pid =", "syslog = no", "[bench]", "client = " + end.client, "accept = " + end.accept, "connect = " + end.connect,
			"cert = cert.pem", "CAfile = cert.pem", "verifyPeer = yes", "ciphersuites = TLS_AES_128_GCM_SHA256", "",
		}, "\n")); err != nil {
			return err
		}
		if err := r.serve(end.at, end.accept, "sh", "-c", `ulimit -n "$(ulimit -Hn)"; exec stunnel "$0"`, name); err != nil {
			return err
		}
	}
	return nil
}
