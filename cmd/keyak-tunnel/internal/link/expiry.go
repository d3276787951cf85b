package link

import (
	"time"

	"github.com/keyaknet/keyaknet/internal/pki"
)

// clockCheck is how often a wait for a certificate's end looks at the wall clock, which timers
// do not follow through sleep.
const clockCheck = 5 * time.Second

// PeerEnd returns when the certificate that the other end last showed expires, or zero if it was
// accepted for its key.
func (l *Link) PeerEnd() time.Time { return pki.Of(l.Conn.ConnectionState()).PeerEnd() }

// Expired returns an error if cutAtExpiry has cut the link.
func (l *Link) Expired() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.expired
}

// cutAtExpiry does for a link of keyak-tunnel/1 what package resume does for the others.
func (l *Link) cutAtExpiry() {
	for end := l.PeerEnd(); time.Now().Before(end); {
		select {
		case <-l.Session.Done():
			return
		case <-time.After(min(time.Until(end), clockCheck)):
		}
	}
	l.mu.Lock()
	l.expired = pki.Of(l.Conn.ConnectionState()).Expired()
	l.mu.Unlock()
	l.Reset()
}
