//go:build unix

package identity_test

import (
	"os"
	"os/exec"
	"testing"

	"github.com/keyaknet/keyaknet/identity"
)

// runScript runs commands of a CA program in a new working directory.
func runScript(t *testing.T, program, script string) {
	if _, err := exec.LookPath(program); err != nil {
		if os.Getenv("KEYAK_REQUIRE_TOOLS") == "1" {
			t.Fatal(err)
		}
		t.Skip(err)
	}
	t.Chdir(t.TempDir())
	if out, err := exec.CommandContext(t.Context(), "sh", "-ec", script).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
}

func TestChainsFromOpenSSL(t *testing.T) {
	runScript(t, "openssl", `
printf '[req]\ndistinguished_name=dn\n[dn]\n[ca]\ndefault_ca=d\n[d]\ndatabase=index\ndefault_md=sha256\ndefault_crl_days=1\n' >cnf
export OPENSSL_CONF=cnf
: >index
ca="-addext basicConstraints=critical,CA:TRUE"
openssl req -x509 -newkey rsa:2048 -nodes -keyout root.key -out root.crt -subj /CN=root $ca
openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-384 -nodes -keyout issuer.key -out issuer.crt -subj /CN=issuer $ca \
	-CA root.crt -CAkey root.key -sigopt rsa_padding_mode:pss -sigopt rsa_pss_saltlen:digest
openssl ecparam -genkey -name prime256v1 -out p256.key
openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-384 -out p384.key
openssl genpkey -algorithm ED25519 -out ed25519.key
openssl genrsa -traditional -out rsa.key 2048
for name in p256 p384 ed25519 rsa; do
	openssl req -x509 -key $name.key -subj /CN=x -addext subjectAltName=DNS:$name.test -CA issuer.crt -CAkey issuer.key -text -out $name.crt
	cat issuer.crt root.crt >>$name.crt
done
openssl rsa -in rsa.key -traditional -outform DER -out rsa.der
openssl rsa -in rsa.key -traditional -aes128 -passout pass:test -out encrypted.key
openssl ca -cert issuer.crt -keyfile issuer.key -revoke p256.crt
openssl ca -cert issuer.crt -keyfile issuer.key -gencrl -out version1.crl
openssl crl -in version1.crl -outform DER -out version1.der
`)
	ca := must(identity.LoadAuthority("root.crt"))
	for _, name := range []string{"p256", "p384", "ed25519", "rsa"} {
		wantName(t, must(identity.Load(name+".crt", name+".key")), ca, name+".test")
	}
	_, err := identity.Load("rsa.crt", "encrypted.key")
	wantText(t, err, "is encrypted")
	for _, crl := range []string{"version1.crl", "version1.der"} {
		ca := must(identity.LoadAuthority("root.crt", crl))
		wantName(t, must(identity.Load("rsa.crt", "rsa.der")), ca, "rsa.test")
		_, err := judge(must(identity.Load("p256.crt", "p256.key")), ca)
		wantText(t, err, "revoked")
	}
}

func TestChainsFromCFSSL(t *testing.T) {
	runScript(t, "cfssl", `
cat >config.json <<END
{"signing": {"default": {"expiry": "1h", "usages": ["signing", "server auth"]}, "profiles": {
	"peer": {"expiry": "1h", "usages": ["signing", "key encipherment", "server auth", "client auth"]},
	"issuer": {"expiry": "2h", "usages": ["cert sign", "crl sign"], "is_ca": true, "ca_constraint": {"is_ca": true}}}}}
END
request() { echo "{\"CN\": \"$1\", \"hosts\": [$2], \"key\": {\"algo\": \"ecdsa\", \"size\": 256}}"; }
issue() { request $1 "$4" | cfssl gencert -config config.json -ca $2.pem -ca-key $2-key.pem -profile $3 - | cfssljson -bare $1; }
request root | cfssl gencert -initca - | cfssljson -bare root
issue issuer root issuer
issue web issuer peer '"web.test"'
issue server issuer default '"server.test"'
issue address issuer peer '"127.0.0.1"'
for name in web server address; do cat issuer.pem >>$name.pem; done
`)
	ca := must(identity.LoadAuthority("root.pem"))
	wantName(t, must(identity.Load("web.pem", "web-key.pem")), ca, "web.test")
	for name, want := range map[string]string{"server": "clientAuth", "address": "no DNS or URI name"} {
		_, err := judge(must(identity.Load(name+".pem", name+"-key.pem")), ca)
		wantText(t, err, want)
	}
}
