//go:build unix

package integration

import (
	"slices"
	"syscall"
	"testing"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// A stack is one of the ways in which testdata/program puts the packages together.
type stack struct {
	name     string
	since    release
	bothOpen bool   // the server opens connections too
	reset    string // the error after the other end's Reset
	lost     string // the client's error after the server's restart
}

var (
	muxAlone       = stack{name: "mux", since: firstRelease, bothOpen: true, reset: "mux.ErrReset"}
	resumeAlone    = stack{name: "resume", since: secondRelease, reset: "resume.ErrReset", lost: "resume.ErrSessionLost"}
	muxOnResume    = stack{name: "mux on resume", since: secondRelease, bothOpen: true, reset: "mux.ErrReset"}
	dialerAlone    = stack{name: "Dialer", since: secondRelease, reset: "mux.ErrReset", lost: "mux.ErrLinkLost"}
	dialerOnResume = stack{name: "Dialer on resume", since: secondRelease, reset: "mux.ErrReset", lost: "mux.ErrLinkLost"}
)

// A programPair is a pair of testdata/program.
type programPair struct {
	pair
	stack         stack
	serverProgram string
}

// eachStack runs test on each of stacks, with each build as the server.
func eachStack(t *testing.T, stacks []stack, serverFlags, clientFlags []string, test func(p *programPair)) {
	t.Parallel()
	for _, st := range stacks {
		inParallel(t, st.name, func(t *testing.T) {
			bothWaysRound(t, st.since, "server", func(s *site, server, client build) {
				p := &programPair{pair{site: s, target: s.listen()}, st, server.program(s.T)}
				clientProgram, target := client.program(s.T), p.target.Addr().String()
				p.server = p.startServer(target, serverFlags...)
				p.relay = s.relayTo(p.server.address())
				p.client = p.startEnd(clientProgram, "client", s.serverKey, target, slices.Concat(clientFlags, []string{"--server", p.relay.address}))
				test(p)
			})
		})
	}
}

func (p *programPair) startEnd(program, role, peer, target string, flags []string) *process {
	args := slices.Concat(flags, []string{"--stack", p.stack.name, "--key", role + ".key", "--peer", peer, "--target", target, role})
	return p.start(p.command(program, args...))
}

func (p *programPair) startServer(target string, flags ...string) *process {
	return p.startEnd(p.serverProgram, "server", p.clientKey, target, flags)
}

// converseFromEachEnd opens connections from each end that can, all on one session.
func (p *programPair) converseFromEachEnd() []conversation {
	all := p.converse(p.client.forwardAddr())
	if p.stack.bothOpen {
		all = append(all, p.converse(p.server.forwardAddr())...)
	} else if p.stack != resumeAlone {
		all = append(all, p.converse(p.client.forwardAddr())...)
	}
	return all
}

// replaceServer leads new links to a second server, and returns a wait for a
// connection to reach that one. Those that cross the change may fail.
func (p *programPair) replaceServer() (awaitSecond func()) {
	target := p.listen()
	p.answerWith("second", target)
	p.relay.leadTo(p.startServer(target.Addr().String()).address())
	return func() {
		p.await("a connection to the second server", func() bool {
			answer, _ := visit("tcp", p.client.forwardAddr(), "")
			return answer == "second"
		})
	}
}

func TestReleaseProgramsPassDataAndEnds(t *testing.T) {
	eachStack(t, []stack{muxAlone, resumeAlone, muxOnResume, dialerAlone, dialerOnResume}, nil, nil, func(p *programPair) {
		all := p.converseFromEachEnd()
		p.wantResetsPassed(p.client.forwardAddr())
		p.server.awaitLog("connection failed", p.stack.reset)
		p.client.awaitLog("connection failed", p.stack.reset)
		p.wantBulk(all)
		p.wantCleanEnds(all)
	})
}

var resumingStacks = []stack{resumeAlone, muxOnResume, dialerOnResume}

func TestReleaseProgramsResumeAfterACut(t *testing.T) {
	eachStack(t, resumingStacks, longGrace, longGrace, func(p *programPair) {
		all := p.converseFromEachEnd()
		p.wantCutSurvived(all, 1)
		p.wantCutSurvived(all, 1)
		p.wantCleanEnds(append(all, p.converseFromEachEnd()...))
	})
}

func TestReleaseProgramsRekey(t *testing.T) {
	eachStack(t, resumingStacks, append([]string{"--rekey-interval", "100ms"}, longGrace...), longGrace, func(p *programPair) {
		all := p.converseFromEachEnd()
		p.wantRekeyings(all)
		p.wantCleanEnds(all)
	})
}

func TestReleaseProgramsWaitOutAnAbsence(t *testing.T) {
	eachStack(t, []stack{muxOnResume, dialerOnResume}, longGrace, longGrace, func(p *programPair) {
		all := p.converseFromEachEnd()
		p.relay.leadTo("")
		p.relay.cutNow()
		p.client.awaitLog(`"link away"`)
		p.check(testnet.Write(all[0].visitor, []byte{1}))
		newcomer := p.own(dialFrom("127.0.0.1", p.client.forwardAddr()))
		p.relay.leadTo(p.server.address())
		p.check(testnet.ReadByte(all[0].served))
		p.wantCleanEnds(append(all, conversation{newcomer, p.accept(p.target)}))
	})
}

func TestReleaseProgramsMoveOnAfterACrash(t *testing.T) {
	eachStack(t, []stack{resumeAlone, dialerAlone, dialerOnResume}, nil, []string{"--resume-grace", "1s"}, func(p *programPair) {
		open := p.converse(p.client.forwardAddr())
		awaitSecond := p.replaceServer()
		p.server.stop()
		p.wantReset(open[0].visitor)
		p.client.awaitLog("connection failed", p.stack.lost)
		awaitSecond()
	})
}

func TestReleaseProgramsMoveOnDuringAShutdown(t *testing.T) {
	eachStack(t, []stack{dialerAlone, dialerOnResume}, nil, nil, func(p *programPair) {
		open := p.converseFromEachEnd()
		awaitSecond := p.replaceServer()
		p.server.signal(syscall.SIGTERM)
		p.server.awaitLog("not accepting")
		awaitSecond()
		p.wantBulk(open)
		p.wantCleanEnds(open)
		p.server.wantExit(0)
	})
}
