package handshake

import (
	"bytes"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/keyaknet/keyaknet/keyak"
)

func TestInstanceIsFastAtBothEnds(t *testing.T) {
	var (
		avx512 = []keyak.Instance{keyak.Lunar, keyak.Ocean, keyak.Sea, keyak.Lake, keyak.River}
		avx2   = []keyak.Instance{keyak.Ocean, keyak.Lunar, keyak.Lake, keyak.Sea, keyak.River}
		scalar = []keyak.Instance{keyak.Lake, keyak.Sea, keyak.Ocean, keyak.Lunar, keyak.River}
	)
	for _, test := range []struct {
		client, server []keyak.Instance
		want           keyak.Instance
	}{
		{avx512, avx512, keyak.Lunar},
		{avx512, avx2, keyak.Ocean},
		{avx2, avx512, keyak.Lunar},
		{scalar, scalar, keyak.Lake},
		{scalar, avx512, keyak.Ocean},
		{avx512[4:], avx512, keyak.River},
	} {
		c, s := ends(patternIK)
		c.Instances, s.Instances = test.client, test.server
		check(t, shake(c, s))
		if c.result.Instance != test.want || s.result.Instance != test.want {
			t.Errorf("%v and %v: got %v and %v", test.client, test.server, c.result.Instance, s.result.Instance)
		}
	}
	if got := chooseInstance(avx512, []byte{200, 0, 2}); got != 2 {
		t.Errorf("among unknown identifiers: got %d", got)
	}
}

func TestProtocolFollowsTheServersOrder(t *testing.T) {
	var longest []string
	for i := range maxProtocols {
		longest = append(longest, fmt.Sprintf("%0*d", maxProtocolName, i))
	}
	for _, test := range []struct {
		client, server []string
		want           string
	}{
		{[]string{"a", "b"}, []string{"c", "b", "a"}, "b"},
		{nil, []string{"a"}, ""},
		{[]string{"a"}, nil, ""},
		{longest, longest[maxProtocols-1:], longest[maxProtocols-1]},
	} {
		c, s := ends(patternIKpsk2)
		c.NextProtos, s.NextProtos = test.client, test.server
		check(t, shake(c, s))
		if c.result.Protocol != test.want || s.result.Protocol != test.want {
			t.Errorf("%q and %q: got %q and %q", test.client, test.server, c.result.Protocol, s.result.Protocol)
		}
	}
}

func TestChoiceMustComeFromTheOffer(t *testing.T) {
	offer := payload{instances: []byte{5, 4}, protocols: []string{"a", "b"}}
	for _, choice := range []payload{
		{}, {instances: []byte{1}}, {instances: []byte{5, 4}},
		{instances: []byte{5}, protocols: []string{"c"}}, {instances: []byte{5}, protocols: []string{"a", "b"}},
	} {
		if choice.answers(offer) {
			t.Errorf("%+v was taken", choice)
		}
	}
}

func TestPayloadSkipsUnknownFields(t *testing.T) {
	got, err := parsePayload([]byte("\x02\x00\x01\x05" + "\x09\x00\x03new" + "\xff\x00\x00"))
	if err != nil || !reflect.DeepEqual(got, payload{instances: []byte{5}}) {
		t.Errorf("%+v, %v", got, err)
	}
}

var badPayloads = map[string]string{
	"type zero":       "\x00\x00\x00",
	"repeated":        "\x02\x00\x01\x05\x02\x00\x01\x01",
	"out of order":    "\x02\x00\x01\x05\x01\x00\x00",
	"cut header":      "\x02\x00",
	"cut value":       "\x02\x00\x02\x05",
	"empty name":      "\x03\x00\x01\x00",
	"cut name":        "\x03\x00\x02\x02a",
	"33 names":        "\x03\x00\x42" + strings.Repeat("\x01a", 33),
	"mismatch zero":   "\x04\x00\x01\x00",
	"a long mismatch": "\x04\x00\x02\x01\x01",
}

func TestMalformedPayloadsAreRefused(t *testing.T) {
	for name, in := range badPayloads {
		if got, err := parsePayload([]byte(in)); err == nil {
			t.Errorf("%s: read as %+v", name, got)
		}
	}
}

func FuzzPayload(f *testing.F) {
	for _, in := range badPayloads {
		f.Add([]byte(in))
	}
	f.Add((&payload{kem: []byte("key"), instances: []byte{5, 9, 1}, protocols: []string{"h2", "x"}, mismatch: 1}).marshal())
	f.Fuzz(func(t *testing.T, in []byte) {
		offer, err := parsePayload(in)
		if err != nil {
			return
		}
		again, err := parsePayload(offer.marshal())
		if err != nil || !bytes.Equal(again.kem, offer.kem) || !bytes.Equal(again.instances, offer.instances) ||
			!slices.Equal(again.protocols, offer.protocols) || again.mismatch != offer.mismatch {
			t.Fatalf("%+v came back as %+v, %v", offer, again, err)
		}
		if choice := choose(&Config{NextProtos: []string{"x", "h2"}}, offer); (choice.mismatch == 0) != choice.answers(offer) {
			t.Fatalf("%+v is the answer to %+v", choice, offer)
		}
	})
}
