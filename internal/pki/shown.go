package pki

import (
	"fmt"
	"time"
)

// A Shown is a delegation of our own.
type Shown struct {
	Field []byte // as it is sent

	role     Role
	pair     *pair
	expiry   time.Time
	signedAt time.Time
	keepFor  time.Duration
	problem  error // why it may be out of date
}

// End returns when the chain expires. s may be nil, and the time is then zero.
func (s *Shown) End() time.Time {
	if s == nil {
		return time.Time{}
	}
	return End(s.pair.chain)
}

// Explain says why the peer has refused s, and what to do about it. theirs is the peer's
// clock, or zero.
func (s *Shown) Explain(reason Reason, theirs time.Time) string {
	chain, peer := s.pair.chain, Server
	if s.role == Server {
		peer = Client
	}
	start, end := validity(chain)
	clocks := "our clock says " + stamp(time.Now())
	if !theirs.IsZero() {
		clocks += fmt.Sprintf(", and the %v's %s", peer, stamp(theirs))
	}
	var why string
	switch reason {
	case Unusable:
		why = "it cannot use the chain or its signature; its log says why"
	case UnknownAuthority:
		why = fmt.Sprintf("it does not trust the authority %s; add that root there, or any missing intermediate to our chain", issuerOf(chain[len(chain)-1]))
	case Expired:
		why = fmt.Sprintf("it finds the chain or its root expired. Ours ends at %s; %s. Renew it, or set the clock", stamp(end), clocks)
	case NotYetValid:
		why = fmt.Sprintf("it finds the chain or its root not yet valid. Ours begins at %s; %s. Wait, or set the clock", stamp(start), clocks)
	case ClocksDiffer:
		why = fmt.Sprintf("the clocks are too far apart: %s; set the one that is wrong", clocks)
	case WrongUsage:
		why = fmt.Sprintf("its usage does not allow a %v; get one with digitalSignature and %vAuth", s.role, s.role)
	case WrongName:
		why = fmt.Sprintf("it wants another name; ours has %s", namesText(Names(chain[0])))
	case Revoked:
		why = fmt.Sprintf("it (serial %X) or its issuer has been revoked; get a new one", chain[0].SerialNumber)
	default:
		why = "this version does not know the reason"
	}
	text := fmt.Sprintf("the %v does not accept our certificate %s: %s", peer, describe(chain[0]), why)
	if s.problem != nil {
		text += fmt.Sprintf(" (a newer one could not be used: %v)", s.problem)
	}
	return text
}
