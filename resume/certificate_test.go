package resume

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/keyaknet/keyaknet/channel"
	certs "github.com/keyaknet/keyaknet/identity"
	"github.com/keyaknet/keyaknet/internal/testkit/testca"
	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

// The ends of a fleet.
const atClient, atServer = 0, 1

// A fleet is a server and its clients, whose certificates end in an hour unless they are renewed.
type fleet struct {
	*testing.T
	root    *testca.Cert
	leaves  [2]atomic.Pointer[testca.Cert]
	caFile  string
	ca      *certs.Authority
	cfg     Config
	network *testnet.Listener
	ln      net.Listener
	dark    atomic.Bool
	wire    atomic.Pointer[testnet.Conn]
}

func withFleet(t *testing.T, cfg Config, test func(*fleet)) {
	synctest.Test(t, func(t *testing.T) {
		cfg.Timeout = 24 * time.Hour
		f := &fleet{T: t, root: testca.Root("root"), cfg: cfg, network: testnet.Listen(testnet.Link{})}
		f.caFile = testca.Write(filepath.Join(t.TempDir(), "ca"), f.root.PEM())
		f.ca = must(certs.LoadAuthority(f.caFile))
		f.renew(atClient, "m.test")
		f.renew(atServer, "m.test")
		f.ln = NewListener(channel.NewListener(f.network, f.config(atServer)), &cfg)
		defer f.ln.Close()
		test(f)
	})
}

func (f *fleet) renew(end int, names ...string) {
	f.leaves[end].Store(f.root.Issue(names[0], testca.Names(names[1:]...), testca.Until(time.Now().Add(time.Hour))))
}

func (f *fleet) config(end int) *channel.Config {
	cert := certs.New(func() (*tls.Certificate, error) { return f.leaves[end].Load().TLS(), nil })
	return &channel.Config{Certificate: cert, Authority: f.ca, PeerNames: []string{"*.test"}}
}

// connect makes a session. Each of its dials has a new Certificate, and so would have a new key.
func (f *fleet) connect() (ends [2]*Conn) {
	ends[atClient] = must(Dial(f.Context(), func(ctx context.Context) (*channel.Conn, error) {
		if f.dark.Load() {
			<-ctx.Done()
			return nil, ctx.Err()
		}
		wire := f.network.Dial()
		f.wire.Store(wire)
		conn := channel.Client(wire, f.config(atClient))
		return conn, conn.HandshakeContext(ctx)
	}, &f.cfg))
	ends[atServer] = must(f.ln.Accept()).(*Conn)
	f.Cleanup(func() {
		for _, c := range ends {
			_ = c.Reset()
			<-c.Done()
		}
	})
	return ends
}

func (f *fleet) goDark() {
	f.dark.Store(true)
	f.wire.Load().Freeze(true)
}

func (f *fleet) wantEnded(c *Conn, text string) {
	f.Helper()
	synctest.Wait()
	if err := c.Err(); err == nil || !strings.Contains(err.Error(), text) {
		f.Errorf("the session has the error %v; want %q in it", err, text)
	}
}

func TestASessionKeepsItsKeysAndNameAcrossRenewals(t *testing.T) {
	withFleet(t, Config{RekeyInterval: -1}, func(f *fleet) {
		ends := f.connect()
		first := ends[atServer].ConnectionState()
		for _, wait := range []time.Duration{20 * time.Minute, time.Hour - 3*time.Second, time.Minute} {
			time.Sleep(wait)
			f.renew(atClient, "a.test", "m.test")
			f.renew(atServer, "a.test", "m.test")
		}
		time.Sleep(59 * time.Minute)
		wantErr(f.T, "the session", errors.Join(write(ends[atClient], []byte{1}), readByte(ends[atServer])), nil)
		for _, c := range ends {
			if state := c.ConnectionState(); state.PeerName != "m.test" || len(state.PeerCertificates()[0].DNSNames) != 2 {
				f.Errorf("the peer is %q, with the names %q", state.PeerName, state.PeerCertificates()[0].DNSNames)
			}
		}
		if ends[atServer].ConnectionState().Peer != first.Peer {
			f.Error("the client's key has changed")
		}
	})
}

func TestASessionEndsWithItsCertificate(t *testing.T) {
	for _, holder := range []int{atClient, atServer} {
		for _, kind := range []string{"up", "away", "renamed"} {
			t.Run(fmt.Sprint(holder, kind), func(t *testing.T) {
				withFleet(t, Config{}, func(f *fleet) {
					ends := f.connect()
					time.Sleep(20 * time.Minute)
					f.renew(1-holder, "m.test")
					if kind == "renamed" {
						f.renew(holder, "other.test")
					}
					time.Sleep(39 * time.Minute)
					if kind == "away" {
						f.goDark()
					}
					time.Sleep(time.Minute - time.Millisecond)
					wantErr(f.T, "just before its end", ends[1-holder].Err(), nil)
					time.Sleep(time.Millisecond)
					f.wantEnded(ends[1-holder], `"m.test" expired at 2000-01-01T01:00:00Z`)
					if time.Sleep(3 * time.Second); kind == "up" && holder == atClient {
						f.wantEnded(ends[holder], "Renew it")
					}
				})
			})
		}
	}
}

func TestRevocationEndsASessionUpOrAway(t *testing.T) {
	for _, holder := range []int{atClient, atServer} {
		for _, away := range []bool{false, true} {
			withFleet(t, Config{}, func(f *fleet) {
				ends := f.connect()
				wantErr(f.T, "Write", write(ends[holder], []byte("unread")), nil)
				if time.Sleep(time.Second); away {
					f.goDark()
					time.Sleep(2 * time.Minute)
				}
				testca.Write(f.caFile, f.root.PEM(), f.root.CRL(f.leaves[holder].Load()))
				time.Sleep(5 * time.Second)
				f.wantEnded(ends[1-holder], "revoked")
				if err := readByte(ends[1-holder]); !is[*channel.UntrustedPeerError](err) {
					f.Errorf("read %v", err)
				}
			})
		}
	}
}

func TestAbsentSessionsCountByName(t *testing.T) {
	withFleet(t, Config{MaxAway: 1}, func(f *fleet) {
		var sessions []*Conn
		for _, name := range []string{"m.test", "other.test", "m.test"} {
			f.dark.Store(false)
			f.renew(atClient, name)
			ends := f.connect()
			sessions = append(sessions, ends[atServer])
			f.goDark()
			_ = ends[atClient].Reset()
			time.Sleep(2 * time.Minute)
		}
		f.wantEnded(sessions[0], "more sessions away")
		wantErr(f.T, "the others", errors.Join(sessions[1].Err(), sessions[2].Err()), nil)
	})
}
