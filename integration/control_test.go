//go:build unix

package integration

import (
	"strings"
	"syscall"
	"testing"
)

func TestCurlSpeaksToTheControlSocketAndNotToAdmin(t *testing.T) {
	s := newSite(t)
	curl, target := s.tool("curl"), s.listen()
	server := s.server("--allow", target.Addr().String(), "--control", "control", "--admin", "127.0.0.1:0")
	visitor, served := s.connect(s.client(server.address(), "-L", "0:"+target.Addr().String()).forwardAddr(), target)
	admin := "http://" + server.awaitLog("admin listening").Address
	control := func(method, path string) string {
		return s.run(curl, "-sS", "--unix-socket", "control", "-X", method, "http://localhost"+path)
	}

	s.await("the metrics to count an open connection", func() bool {
		return strings.Contains(s.run(curl, "-sS", admin+"/metrics"), `bytes_total{direction="sent",peer="peer1"} 1`+"\n")
	})
	for path, method := range map[string]string{"/status": "GET", "/reload": "POST", "/drop?peer=peer1": "POST"} {
		s.wantText(s.run(curl, "-sS", "-X", method, admin+path), "404")
	}
	s.wantText(control("GET", "/status"), `"sent":1,"received":1}]}`)
	s.wantText(control("POST", "/reload"), `{"warnings":[]}`)
	s.wantWorking(visitor, served)
	s.wantText(control("POST", "/drop?peer=peer1"), `{"links":1}`)
	s.wantReset(visitor, served)
}

func TestStatusAnswersDuringADrain(t *testing.T) {
	s := newSite(t)
	target := s.listen()
	server := s.server("--allow", target.Addr().String(), "--control", "control")
	s.connect(s.client(server.address(), "-L", "0:"+target.Addr().String()).forwardAddr(), target)
	server.signal(syscall.SIGTERM)
	s.await("the drain", func() bool {
		return strings.Contains(s.run(binary, "status", "--control", "control"), "NOT READY: shutting down")
	})
	s.wantText(s.run(binary, "status", "--control", "control"), "draining")

	// The drop ends the drain, and must still get its answer.
	s.wantText(s.run(binary, "drop", "--control", "control", "peer1"), "dropped 1 link")
	server.wantExit(0)
}
