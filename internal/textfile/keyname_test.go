package textfile

import "testing"

func TestOnlyABareKeyUnderAPublicNameIsRefused(t *testing.T) {
	for name, refused := range map[string]bool{
		"client.pub": true, "keys/CLIENT.PUB": true, "publickey": true, "wg0_public.key": true, "a.pubkey": true,
		"client.pub.txt": true, "public-key": true,
		"client.key": false, "privatekey": false, "pub/client.key": false, "epub": false, "pubsub.key": false,
		"public-server.key": false, "republic.key": false,
	} {
		if err := CheckPrivateKeyName(name, []byte("AAAA")); (err != nil) != refused {
			t.Errorf("%s: got %v", name, err)
		}
		if err := CheckPrivateKeyName(name, []byte("-----BEGIN PRIVATE KEY-----")); err != nil {
			t.Errorf("%s, in PEM: got %v", name, err)
		}
	}
}
