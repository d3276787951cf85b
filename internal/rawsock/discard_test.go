package rawsock

import (
	"errors"
	"testing"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func TestDiscardTakesOnlyWhatHasArrived(t *testing.T) {
	near, far := testnet.TCPPair(t)
	Discard(near, 100)
	// The bytes travel together, so once the first has been read, the others are there.
	testnet.WantErr(t, "sending", errors.Join(testnet.Write(far, []byte("-dropkeep")), testnet.ReadByte(near)), nil)
	Discard(near, len("drop"))
	testnet.WantErr(t, "Close", far.Close(), nil)
	testnet.WantData(t, near, []byte("keep"), nil)
}
