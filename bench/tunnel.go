package main

import (
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

// A forwarder starts a tunnel from entry to target, whose two ends meet at middle.
// All three are addresses on loopback.
type forwarder func(lab *lab, entry, middle, target string) error

func tunnelRow(peer, headline string, theirs forwarder) row {
	return row{name: "`keyak-tunnel -L`, iperf3", peer: peer, unit: megabytesPerSecond, headline: headline, ours: iperf(startKeyak), theirs: iperf(theirs)}
}

func iperf(start forwarder) contender {
	return func(e *env) (trial, error) {
		lab, err := newLab(e)
		if err != nil {
			return nil, err
		}
		addrs, err := freeAddresses(3)
		if err != nil {
			return nil, err
		}
		entry, middle, target := addrs[0], addrs[1], addrs[2]
		if err := lab.serve(target, "iperf3", "--server", "--bind", host, "--port", portOf(target)); err != nil {
			return nil, err
		}
		return func(length time.Duration) (float64, error) {
			time.Sleep(200 * time.Millisecond) // the server listens anew after each test
			seconds := strconv.Itoa(max(1, int(length.Seconds())))
			out, err := lab.output("iperf3", "--client", host, "--port", portOf(entry), "--time", seconds, "--json")
			if err != nil {
				return 0, err
			}
			return receivedRate(out)
		}, start(lab, entry, middle, target)
	}
}

// receivedRate reads the receiver's MB/s from iperf3's JSON.
func receivedRate(out string) (float64, error) {
	var report struct {
		Error string
		End   struct {
			Received struct {
				Rate float64 `json:"bits_per_second"`
			} `json:"sum_received"`
		}
	}
	if err := json.Unmarshal([]byte(out), &report); err != nil {
		return 0, fmt.Errorf("iperf3: %w", err)
	}
	if report.Error != "" || report.End.Received.Rate == 0 {
		return 0, fmt.Errorf("iperf3 measured nothing: %s", report.Error)
	}
	return report.End.Received.Rate / 8e6, nil
}

func startKeyak(lab *lab, entry, middle, target string) error {
	binary := filepath.Join(lab.dir, "keyak-tunnel")
	if out, err := exec.Command("go", "build", "-o", binary, "github.com/keyaknet/keyaknet/cmd/keyak-tunnel").CombinedOutput(); err != nil {
		return fmt.Errorf("building keyak-tunnel, which needs a checkout as the working directory: %w\n%s", err, out)
	}
	clientKey, clientErr := lab.output(binary, "keygen", "client.key")
	serverKey, serverErr := lab.output(binary, "keygen", "server.key")
	if err := errors.Join(clientErr, serverErr); err != nil {
		return err
	}
	if err := lab.serve(middle, binary, "server", "--listen", middle, "--key", "server.key", "--peer", clientKey, "--allow", target); err != nil {
		return err
	}
	return lab.serve(entry, binary, "client", "--server", middle, "--server-key", serverKey, "--key", "client.key", "-L", entry+":"+target)
}

func startSSH(lab *lab, entry, middle, target string) error {
	for _, name := range []string{"host", "user"} {
		if _, err := lab.output("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", name); err != nil {
			return err
		}
	}
	hostKey, err := os.ReadFile(filepath.Join(lab.dir, "host.pub"))
	if err != nil {
		return err
	}
	if err := lab.write("known_hosts", "bench "+string(hostKey)); err != nil {
		return err
	}
	if os.Geteuid() == 0 {
		_ = os.MkdirAll("/run/sshd", 0o755) // as root, sshd insists on it; it reports a failure itself
	}
	if err := lab.serve(middle, "sshd", "-D", "-e", "-f", os.DevNull, "-h", filepath.Join(lab.dir, "host"),
		"-oListenAddress="+middle, "-oAuthorizedKeysFile="+filepath.Join(lab.dir, "user.pub"), "-oPermitOpen="+target,
		"-oStrictModes=no", "-oPidFile=none", "-oPasswordAuthentication=no", "-oKbdInteractiveAuthentication=no"); err != nil {
		return err
	}
	return lab.serve(entry, "ssh", "-N", "-F", os.DevNull, "-i", "user", "-c", "aes128-gcm@openssh.com", "-oBatchMode=yes", "-oIdentitiesOnly=yes",
		"-oHostKeyAlias=bench", "-oUserKnownHostsFile=known_hosts", "-L", entry+":"+target, "-p", portOf(middle), host)
}

func startStunnel(lab *lab, entry, middle, target string) error {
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
	if err := lab.write("cert.pem", both); err != nil {
		return err
	}
	for _, end := range []struct{ client, accept, connect string }{{"no", middle, target}, {"yes", entry, middle}} {
		name := "client-" + end.client + ".conf"
		if err := lab.write(name, strings.Join([]string{
			"foreground = yes", "pid =", "syslog = no", "[bench]", "client = " + end.client, "accept = " + end.accept, "connect = " + end.connect,
			"cert = cert.pem", "CAfile = cert.pem", "verifyPeer = yes", "ciphersuites = TLS_AES_128_GCM_SHA256", "",
		}, "\n")); err != nil {
			return err
		}
		if err := lab.serve(end.accept, "stunnel", name); err != nil {
			return err
		}
	}
	return nil
}

const host = "127.0.0.1"

func portOf(addr string) string { return strings.TrimPrefix(addr, host+":") }

func freeAddresses(n int) (addrs []string, err error) {
	var held env
	defer held.close()
	for range n {
		l, err := net.Listen("tcp", host+":0")
		if err != nil {
			return nil, err
		}
		held.after(func() { l.Close() })
		addrs = append(addrs, l.Addr().String())
	}
	return addrs, nil
}
