package scenario

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/keyaknet/keyaknet/cmd/keyak-tunnel/internal/endpoint"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func TestAClientSaysWhatKeepsItsLinkAway(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		r.newCertificate("127.0.0.1")
		serverLines := []string{set("listen", wssURL), serverTLS, set("resume_grace", "1h"), r.peer("a", anywhere)}
		s := r.server(serverLines...)
		c := r.client(s.addr, set("server", wssURL), clientTLS, set("resume_grace", "1h"))
		c.awaitLine("link up")
		r.newCertificate("127.0.0.1") // which the client has not read
		r.check(s.Reload(r.serverConfig(serverLines...)))
		network.cutLinks()

		const cause = "the certificate is not accepted"
		time.Sleep(150 * time.Second)
		if n := len(c.lines("link still away", cause)); n != 3 {
			r.Errorf("%d lines give the cause, want one a minute", n)
		}
		if problem := c.Status().Problem; !strings.Contains(problem, cause) {
			r.Errorf("the status says %q", problem)
		}
		r.check(c.Reload(r.clientConfig(s.addr, set("server", wssURL), clientTLS)))
		c.awaitLine("link back")

		network.blackout(s.addr, true)
		time.Sleep(awayAfter)
		if problem := fmt.Sprint(c.Ready()); !strings.Contains(problem, "away") || strings.Contains(problem, cause) {
			r.Errorf("in the next absence, the status says %q", problem)
		}
	})
}

func TestALinkThatTheClientCutsIsLoggedAsCut(t *testing.T) {
	for _, mode := range []endpoint.Mode{endpoint.Local, endpoint.Reverse, endpoint.SOCKS} {
		simulate(t, func(r *rig, _ *fakeNet) {
			s, rt, to := r.simple(mode)
			rt.open(to)
			testnet.Must(rt.client.Drop(s.addr.String()))
			rt.client.awaitLine("connection", "end:cut", "dropped")
		})
	}
}

func TestConnectionsOfADrainingLinkGiveTheCauseOfItsLoss(t *testing.T) {
	simulate(t, func(r *rig, network *fakeNet) {
		s, rt, to := r.simple(endpoint.Local)
		rt.open(to)
		r.check(rt.client.Reload(r.clientConfig(addr("127.0.0.1:9"), set("local", "0:"+to.addr.String()))))
		network.blackout(s.addr, true)
		time.Sleep(resumeTimeout)
		rt.client.awaitLine("end:link_lost", "the session expired")
	})
}
