package errno

import (
	"errors"
	"net"
	"testing"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func TestSocketsFailWithTheseNumbers(t *testing.T) {
	ln := testnet.Must(net.Listen("tcp", "127.0.0.1:0"))
	address := ln.Addr().String()
	_, err := net.Listen("tcp", address)
	testnet.WantErr(t, "a second Listen", err, EADDRINUSE)

	// While this connection lasts, its port is handed to no other listener.
	defer testnet.Must(net.Dial("tcp", address)).Close()
	defer testnet.Must(ln.Accept()).Close()
	ln.Close()
	_, err = net.Dial("tcp", address)
	testnet.WantErr(t, "Dial", err, ECONNREFUSED)

	_, far := testnet.TCPPair(t)
	testnet.WantErr(t, "Write after CloseWrite", errors.Join(far.CloseWrite(), testnet.Write(far, []byte{0})), EPIPE)

	near, far := testnet.TCPPair(t)
	testnet.WantErr(t, "resetting", errors.Join(far.SetLinger(0), far.Close()), nil)
	testnet.WantErr(t, "Read", testnet.ReadByte(near), ECONNRESET)
}
