package handshake

import (
	"errors"
	"io"
	"testing"
)

// These tests pin two limits of a PSK that docs/security.md states.

func TestARefusedStrangerCanTestPSKsOffline(t *testing.T) {
	stranger, s := ends(patternIKpsk2)
	stranger.Key, stranger.PSK = otherKey, otherPSK
	_ = shake(stranger, s)
	answer := s.flights[0]

	if stranger.against(client, answer); !errors.Is(stranger.err, ErrKeyMismatch) {
		t.Errorf("the wrong PSK: %v", stranger.err)
	}
	stranger.PSK = psk
	if stranger.against(client, answer); !errors.Is(stranger.err, ErrRefused) {
		t.Errorf("the right PSK: %v", stranger.err)
	}
}

func TestAKeyWithoutThePSKShowsWhetherItIsAccepted(t *testing.T) {
	for key, accepted := range map[*PrivateKey]bool{clientKey: true, otherKey: false} {
		c, s := ends(patternIKpsk2)
		c.Key, c.PSK = key, otherPSK
		_ = shake(c, s)

		// The server hangs up behind a refusal, and waits behind its start tag.
		s.against(server, c.flights[0])
		if waited := errors.Is(s.err, io.ErrUnexpectedEOF); waited != accepted {
			t.Errorf("accepted: %v; the server's error: %v", accepted, s.err)
		}
	}
}
