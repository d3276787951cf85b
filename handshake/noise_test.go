package handshake

import (
	"bytes"
	"encoding/hex"
	"testing"

	"github.com/flynn/noise"

	"github.com/keyaknet/keyaknet/internal/testkit/testnet"
)

func TestCurveAgreesWithTheLibrarysOwn(t *testing.T) {
	var points [][]byte
	for _, lowOrder := range []string{
		"0000000000000000000000000000000000000000000000000000000000000000",
		"0100000000000000000000000000000000000000000000000000000000000000",
		"e0eb7a7c3b41b8ae1656e3faf19fc46ada098deb9c32b1fd866205165f49b800",
		"5f9c95bca3508c24b1d0b1559c83ef5b04445cc4581c8e86d8224eddd09f1157",
		"ecffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
		"edffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
		"eeffffffffffffffffffffffffffffffffffffffffffffffffffffffffffff7f",
	} {
		point, err := hex.DecodeString(lowOrder)
		check(t, err)
		points = append(points, point, append(point[:31:31], point[31]|0x80))
	}
	unusable := len(points)
	for seed := range byte(50) {
		points = append(points, testnet.Data(100+seed, keySize))
	}
	for i, point := range points {
		private := testnet.Data(byte(i), keySize)
		got, err := new(curve).DH(private, point)
		want, _ := noise.DH25519.DH(private, point)
		if !bytes.Equal(got, want) || (err != nil) != (i < unusable) {
			t.Errorf("%x: got %x, %v; want %x", point, got, err, want)
		}
	}
}
